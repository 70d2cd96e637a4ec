"""Torch functions in plainer operations, for use within an automatic Jacobian or a trace.

Torch's forward derivatives of these take a factorisation or a mean for a constant, so the
gradient of a Jacobian through them would be wrong, with no message. `cdist` has none, and
fused attention no second derivative.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

_EXPANDED = 4  # rows, up to which a determinant is written out


def _solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    inverse = torch.linalg.inv(A)
    if B.ndim == 1 or B.shape == A.shape[:-1]:
        return (inverse @ B[..., None])[..., 0]
    return inverse @ B if left else B @ inverse


def _determinant(A: Tensor) -> Tensor:
    size = A.shape[-1]
    if size > _EXPANDED or A.shape[-2] != size or not size:
        sign, log_size = _sign_and_log(A)
        return sign * log_size.exp()
    if size == 1:
        return A[..., 0, 0]
    minors = [torch.cat([A[..., 1:, :i], A[..., 1:, i + 1 :]], -1) for i in range(size)]
    terms = [(-1) ** i * A[..., 0, i] * _determinant(minor) for i, minor in enumerate(minors)]
    return torch.stack(terms).sum(0)


def _sign_and_log(A: Tensor) -> Any:
    if 0 < A.shape[-1] == A.shape[-2] <= _EXPANDED:
        factors = _determinant(A)[..., None]
    else:
        swaps, _, upper = torch.linalg.lu(A)
        factors = torch.cat([upper.diagonal(0, -2, -1), swaps.det()[..., None]], -1)
    pair = torch.return_types.linalg_slogdet  # type: ignore[attr-defined]
    return pair((factors.sign().prod(-1), factors.abs().log().sum(-1)))


def _log_determinant(input: Tensor) -> Tensor:
    sign, log_size = _sign_and_log(input)
    return log_size.where(sign >= 0, torch.nan)


def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor:
    axes = tuple(range(-len(normalized_shape), 0))
    centred = input - input.mean(axes, keepdim=True)
    result = centred * (centred.square().mean(axes, keepdim=True) + eps).rsqrt()
    result = result if weight is None else result * weight
    return result if bias is None else result + bias


def _distances(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: Any = None) -> Tensor:
    return torch.linalg.vector_norm(x1[..., None, :] - x2[..., None, :, :], p, -1)


def _attending(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    with sdpa_kernel(SDPBackend.MATH):
        return function(*args, **kwargs)


_ATTENTION = functional.scaled_dot_product_attention, functional.multi_head_attention_forward
_RESTATED: dict[Any, Callable[..., Any]] = {
    torch.linalg.solve: _solve,
    torch.cdist: _distances,
    functional.layer_norm: _layer_norm,
    **{function: partial(_attending, function) for function in _ATTENTION},
    **dict.fromkeys((torch.linalg.det, torch.det, Tensor.det), _determinant),
    **dict.fromkeys((torch.linalg.slogdet, torch.slogdet, Tensor.slogdet), _sign_and_log),
    **dict.fromkeys((torch.logdet, Tensor.logdet), _log_determinant),
}


class Restating(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _RESTATED.get(func, func)(*args, **(kwargs or {}))
