"""Automatic Jacobians of batched functions."""

import warnings
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from dswtorch.models.restated import Restating


def automatic_jacobian(
    function: Callable[..., Tensor], state: Tensor, *arguments: Tensor | None
) -> Tensor:
    """d function / d state as (..., Dy, Dx), for `state` (..., Dx). Differentiable in turn.

    `function(state, *arguments)` must treat leading dimensions as a batch.
    """
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        # Inference mode silently gives zeros, and its tensors cannot leave it uncopied.
        with torch.inference_mode(False), torch.no_grad():
            copies = [None if argument is None else argument.clone() for argument in arguments]
            return automatic_jacobian(function, state.clone(), *copies)
    try:
        if not torch.compiler.is_compiling():
            _load_forward_mode()
        return _forwards(function, state, *arguments)
    except RuntimeError:  # torch lacks a forward derivative, or the fault will show again
        pass
    return _backwards(function, state, *arguments)


@cache
def _load_forward_mode() -> None:
    """The first use of it warns that torch itself uses TorchScript, which no user can mend."""
    with warnings.catch_warnings(action="ignore"):
        torch.func.jvp(torch.neg, (torch.ones(()),), (torch.ones(()),))


def _backwards(function: Callable[..., Tensor], state: Tensor, *arguments: Tensor | None) -> Tensor:
    """One reverse pass for each row."""
    again = torch.is_grad_enabled()
    with torch.enable_grad(), Restating():
        state = state.clone() if again and state.requires_grad else state.detach().requires_grad_()
        rows = [
            torch.autograd.grad(row.sum(), state, None, True, again, materialize_grads=True)[0]
            for row in function(state, *arguments).unbind(-1)
        ]
    return torch.stack(rows, -2)


def _forwards(function: Callable[..., Tensor], state: Tensor, *arguments: Tensor | None) -> Tensor:
    """Every direction in one forward-mode pass."""
    size, batch = state.shape[-1], state.shape[:-1]

    def once_a_direction(tensor: Tensor) -> Tensor:
        """(*batch, *rest) as (size · batch, *rest)."""
        return tensor.expand(size, *tensor.shape).reshape(
            size * batch.numel(), *tensor.shape[len(batch) :]
        )

    repeated = [None if argument is None else once_a_direction(argument) for argument in arguments]
    identity = torch.eye(size, dtype=state.dtype, device=state.device)
    directions = identity[:, None].expand(size, batch.numel(), size).reshape(-1, size)

    def restated(states: Tensor) -> Tensor:
        with Restating():
            return function(states, *repeated)

    slopes = torch.func.jvp(
        restated,
        (once_a_direction(state).contiguous(),),
        (directions.contiguous(),),
    )[1]
    return slopes.reshape(size, *batch, slopes.shape[-1]).movedim(0, -1)
