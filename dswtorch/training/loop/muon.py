"""Muon (Jordan et al., 2024) for a network's matrices, and AdamW for every other parameter.

torch's own takes matrices only and works in bfloat16, which most CPUs emulate slowly. Lightning's
automatic loop also wants one optimiser.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_NARROWEST = 16  # a thinner matrix is a list of heads, each with a scale of its own
_MOMENTUM = 0.92
_ADAM_SIZE = 0.2  # the usual root mean square of Adam's step, so that one rate serves both
_QUINTIC = 3.4445, -4.775, 2.0315


def orthogonalized(matrix: Tensor) -> Tensor:
    """`matrix` with its singular values near 1, by Newton-Schulz iterations."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalized(matrix.T).T
    matrix, (a, b, c) = matrix / matrix.norm().clamp_min(1e-12), _QUINTIC
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(gram.addmm(gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix


class Muon(torch.optim.AdamW):
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        hidden: list[tuple[Tensor, Tensor]] = []
        for group in self.param_groups:
            for one in group["params"]:
                if one.grad is not None and one.ndim == 2 and min(one.shape) >= _NARROWEST:
                    self._move(one, one.grad, group)
                    hidden.append((one, one.grad))
                    one.grad = None  # AdamW then passes it over
        super().step()
        for one, gradient in hidden:
            one.grad = gradient
        return loss

    @torch.no_grad()
    def _move(self, matrix: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[matrix]
        if not state:  # AdamW looks for a `step` in every state that it loads
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(matrix))
        state["momentum"].lerp_(gradient, 1 - _MOMENTUM)
        direction = orthogonalized(gradient.lerp(state["momentum"], _MOMENTUM))
        matrix.mul_(1 - group["lr"] * group["weight_decay"])
        matrix.sub_(direction, alpha=group["lr"] * _ADAM_SIZE * max(matrix.shape) ** 0.5)
