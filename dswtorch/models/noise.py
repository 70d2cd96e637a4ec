"""A noise covariance that stays positive while it is learned."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from dswtorch.errors import InputError

Values = float | Sequence[float] | Sequence[Sequence[float]] | Tensor
# What stands for a variance of 0, whose root would have an infinite slope.
NEXT_TO_NOTHING = 1e-30


class Constants(nn.Module):
    """A module whose float64 constants become float32 on a device with no float64, as Apple's."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def moved(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:
                if tensor.dtype != torch.float64:
                    raise
                return fn(tensor.float())

        return super()._apply(moved, recurse)


def deviation(variance: Tensor) -> Tensor:
    """The square root, such that the gradient by a `variance` of 0 still comes out right."""
    return variance.where(variance != 0, variance + NEXT_TO_NOTHING).sqrt()


def as_constant(value: object, name: str) -> Tensor:
    """A model's constant as a tensor. Numbers stay float64 and are cast where they are used."""
    try:
        tensor = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be numbers, not {value!r}") from error
    if not tensor.isfinite().all():
        raise InputError(f"{name} must be finite, not {tensor.tolist()}")
    return tensor if tensor.is_floating_point() else tensor.double()


def hold(module: nn.Module, name: str, tensor: Tensor | None) -> None:
    """Register `tensor` as it is, so that gradients reach a caller's own tensor or parameter."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)


def cholesky(covariance: Tensor) -> Tensor:
    """The lower root (..., D, D) of a covariance (..., D, D) that may be only semi-definite."""
    symmetric = (covariance + covariance.mT) / 2
    precision = torch.finfo(covariance.dtype)
    # Relative to each variance, since any fixed amount is too much or nothing at some scale.
    variances = symmetric.diagonal(dim1=-2, dim2=-1)
    margin = (variances * (2 * covariance.shape[-1] * precision.eps)).masked_fill(
        variances <= 0, NEXT_TO_NOTHING
    )
    return torch.linalg.cholesky_ex(symmetric + margin.diag_embed())[0]


def surely_finite(tensor: Tensor) -> bool:
    """A quick test, which also fails for finite numbers so large that their sum is not."""
    return math.isfinite((tensor.detach() if tensor.requires_grad else tensor).sum().item())


def checked_root(covariance: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    """As `cholesky`, but refuses a `covariance` (..., D, D) that is not symmetric and positive."""
    if torch.equal(covariance, covariance.mT):  # the usual case, at a fraction of the cost
        root, failed = torch.linalg.cholesky_ex(covariance.to(dtype))
        if not failed.any() and surely_finite(root):
            return root
    _check_covariance(covariance.detach(), name)
    return cholesky(covariance).to(dtype)  # with a margin for its own rounding


def _check_covariance(covariance: Tensor, name: str) -> None:
    if not covariance.isfinite().all():
        raise InputError(f"{name} must be finite")
    scale = covariance.diagonal(dim1=-2, dim2=-1).abs().amax(-1)[..., None]
    if ((covariance - covariance.mT).abs().amax(-1) > 1e-3 * scale).any():
        raise InputError(f"{name} must be symmetric")
    eigenvalues = torch.linalg.eigvalsh(covariance)
    slack = 2 * covariance.shape[-1] * torch.finfo(covariance.dtype).eps * scale
    if (eigenvalues < -slack).any():
        raise InputError(f"{name} must be positive, but has the eigenvalue {eigenvalues.min():g}")


def _is_singular(covariance: Tensor) -> bool:
    root, failed = torch.linalg.cholesky_ex(covariance)
    unexplained = root.diagonal().square() / covariance.diagonal()
    return bool(failed or unexplained.min() < 4 * len(root) * torch.finfo(root.dtype).eps)


class Noise(Constants):
    """A covariance given as one variance, `size` variances or a (size, size) matrix.

    Learning keeps that form. It multiplies the configured root by a triangular factor with a
    positive diagonal, so the configured value remains known.
    """

    configured: Tensor

    def __init__(self, value: Values, size: int, learn: bool, allow_singular: bool = False) -> None:
        super().__init__()
        configured = as_constant(value, "noise")
        if configured.shape not in ((), (size,), (size, size)):
            raise InputError(
                f"noise must be a variance, {size} variances or a ({size}, {size}) covariance, "
                f"not shape {tuple(configured.shape)}"
            )
        self.size = size
        self.is_full = configured.ndim == 2
        matrix = configured if self.is_full else configured.expand(size).diag_embed()
        _check_covariance(matrix.detach(), "noise")
        self.is_singular = _is_singular(matrix.detach())
        if self.is_singular and not allow_singular:
            raise InputError("noise must be positive, but has the eigenvalue 0")
        hold(self, "configured", configured)
        self.log_factor = nn.Parameter(torch.zeros(configured.shape)) if learn else None

    def compact_root(self) -> Tensor:
        """Standard deviations (D,), or the lower root (D, D) of a full covariance."""
        if self.is_full:
            return self.learned(cholesky(self.configured))
        root, factor = deviation(self.configured), self.log_factor
        return (root if factor is None else root * factor.exp()).expand(self.size)

    def learned(self, root: Tensor) -> Tensor:
        """A configured lower `root` (..., D, D) times the learned factor, if there is one."""
        if self.log_factor is None:
            return root
        factor = self.log_factor.to(root)
        if not self.is_full:
            return root * factor.exp()
        return root @ (factor.tril(-1) + factor.diagonal().exp().diag_embed())

    def root(self) -> Tensor:
        """The lower-triangular L (D, D) with covariance L Lᵀ."""
        return self.compact_root() if self.is_full else self.compact_root().diag_embed()

    def covariance(self) -> Tensor:
        """The covariance (D, D) in use."""
        root = self.root()
        return root @ root.mT
