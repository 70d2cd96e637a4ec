"""The Gaussian steps as batched matrix algebra, for states too large to unroll.

They carry the covariance itself, since a root would cost a factorisation at every step. The
update then subtracts, so a belief also notes the worst `shrinkage`, which is what costs digits.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dswtorch.filters import steps
from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.steps import Innovation
from dswtorch.models.motion import Motion
from dswtorch.models.noise import deviation

ROWS_AT_ONCE = 16  # LAPACK is slow to factorise more


class Belief(NamedTuple):
    mean: Tensor
    """(B, Dx)"""
    covariance: Tensor
    """(B, Dx, Dx)"""
    shrinkage: Tensor
    """(B,): as `shrinkage` gives it, for all updates so far."""
    root: None = None

    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.covariance)


def shrinkage(pivots: Tensor) -> Tensor:
    """(): the largest factor by which a row cut a variance; infinite if one made it grow."""
    pivots = pivots.detach()
    return pivots.square().where(pivots > 0.9, torch.inf).max()


def moved(covariance: Tensor, transition: Tensor, noise: Tensor) -> Tensor:
    """F P Fᵀ + Q, for (B, Dx, Dx) each."""
    return torch.baddbmm(noise, transition.bmm(covariance), transition.mT)


def _inverse_root(matrix: Tensor, identity: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix)[0], identity, upper=False)


class _InverseRoot(torch.autograd.Function):
    """Its gradient is three products, where torch's would solve three triangular systems."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, identity: Tensor) -> Tensor:
        inverse = _inverse_root(matrix, identity)
        ctx.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None]:
        # For a symmetric dS, dW = −Φ(W dS Wᵀ) W, where Φ is the lower half with half the diagonal.
        (inverse,) = ctx.saved_tensors
        turned, size = inverse.mT, inverse.shape[-1]
        half = seed.bmm(turned) * _minus_lower_half(size, inverse.dtype, inverse.device)
        return turned.bmm(half).bmm(inverse), None


@lru_cache(maxsize=64)
def _minus_lower_half(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    ones = torch.ones(size, size, dtype=dtype, device=device)
    return (ones.tril() + ones.tril(-1)) / -2


def whitening(cross: Tensor, matrix: Tensor, identity: Tensor) -> Tensor:
    """L⁻¹ (B, K, K) for the root L of H P Hᵀ + I, from `cross` = H P and H (B, K, Dx)."""
    spread = torch.baddbmm(identity, cross, matrix.mT)
    return (_InverseRoot.apply if spread.requires_grad else _inverse_root)(spread, identity)


def pivots_of(inverses: Sequence[Tensor]) -> Tensor:
    """The diagonals (..., ΣK) of the roots, from their `inverses` (..., K, K)."""
    return torch.cat([inverse.diagonal(0, -2, -1) for inverse in inverses], -1).reciprocal()


def absorbed(
    mean: Tensor,
    covariance: Tensor,
    blocks: Sequence[tuple[Tensor, Tensor, Tensor]],
    out: Tensor | None = None,
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Update a `covariance` (B, Dx, Dx), which may go `out`, and the N means that share it.

    `mean` is (B, N, Dx). A block is y (B, N, K) = H (B, K, Dx) x + unit noise, and the identity
    (K, K). For each, the list has the whitened innovation (B, N, K) and the `whitening`.
    """
    record: list[Tensor] = []
    for number, (target, matrix, identity) in enumerate(blocks, 1):
        cross = matrix.bmm(covariance)
        inverse = whitening(cross, matrix, identity)
        error = target.baddbmm(mean, matrix.mT, alpha=-1).bmm(inverse.mT)
        cross = inverse.bmm(cross)
        mean = mean.baddbmm(error, cross)
        share = 0.5 if number == len(blocks) else 1  # for the symmetric sum below
        covariance = torch.baddbmm(covariance, cross.mT, cross, beta=share, alpha=-share)
        record += error, inverse
    return mean, torch.add(covariance, covariance.mT, out=out), record


def predict(
    belief: Belief, motion: Motion, dt: Tensor, control: Tensor | None, process_scale: Tensor | None
) -> Belief:
    """As `steps.predict`."""
    mean = steps.next_mean(belief.mean, motion, dt, control)
    root = motion.driven_noise_root(belief.mean, dt, control)
    noise = root @ root.mT
    noise = noise if process_scale is None else noise * process_scale[..., None, None]
    transition = motion.jacobian(belief.mean, dt, control).expand_as(belief.covariance)
    return Belief(mean, moved(belief.covariance, transition, noise), belief.shrinkage)


def identity_for(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-2], dtype=matrix.dtype, device=matrix.device)


def normalized_innovation_squared(belief: Belief, innovation: Innovation) -> Tensor:
    """As `steps.normalized_innovation_squared`."""
    matrix = innovation.jacobian.expand(len(belief.mean), -1, -1)
    inverse = whitening(matrix.bmm(belief.covariance), matrix, identity_for(matrix))
    return (inverse @ innovation.residual[..., None]).square().sum((-2, -1))


def update(
    belief: Belief, innovations: Sequence[Innovation], weights: Tensor
) -> tuple[Belief, Tensor]:
    """As `steps.update`."""
    pulled = list(zip(innovations, deviation(weights).split(1, -1), strict=True))
    residuals = torch.cat([one.residual * pull for one, pull in pulled], -1)[:, None]
    matrix = torch.cat([one.jacobian * pull[..., None] for one, pull in pulled], -2)
    pairs = zip(residuals.split(ROWS_AT_ONCE, -1), matrix.split(ROWS_AT_ONCE, -2), strict=True)
    blocks = [(target, rows, identity_for(rows)) for target, rows in pairs]
    shift, covariance, record = absorbed(
        torch.zeros_like(belief.mean)[:, None], belief.covariance, blocks
    )
    errors = torch.cat(record[::2], -1)[:, 0]
    pivots = pivots_of(record[1::2])
    worst = belief.shrinkage.maximum(shrinkage(pivots))
    normalizers = [one.log_normalizer for one in innovations]
    score = log_likelihood(errors, pivots, weights, normalizers)
    return Belief(belief.mean + shift[:, 0], covariance, worst), score


def log_likelihood(
    errors: Tensor, pivots: Tensor, weights: Tensor, normalizers: Sequence[Tensor]
) -> Tensor:
    """(...), from whitened innovations and their roots' diagonals (..., K), and λ (..., M)."""
    normalizer = sum(w * one for w, one in zip(weights.unbind(-1), normalizers, strict=True))
    return -(normalizer + errors.square().sum(-1)) / 2 - pivots.log().sum(-1)
