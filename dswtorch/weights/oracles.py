"""Oracle weights: the most probable ones for somebody who knows the true state.

Both take each stream's log p(yₘ | x) at the true x. NaN or −∞ marks a missing stream, which gets
weight 0. Equation numbers are those of Schymura and Kolossa (2019).
"""

import torch
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.filters.inputs import has_values

# Beyond one step for each doubling of the stream count; enough for the last digit of float64.
_NEWTON_STEPS = 6


def _present(log_likelihoods: Tensor) -> Tensor:
    if not isinstance(log_likelihoods, Tensor) or not log_likelihoods.is_floating_point():
        raise InputError("log_likelihoods must be a floating-point tensor of shape (..., M)")
    if log_likelihoods.ndim == 0 or log_likelihoods.shape[-1] == 0:
        raise InputError(f"log_likelihoods must be (..., M), not {tuple(log_likelihoods.shape)}")
    if has_values(log_likelihoods) and log_likelihoods.isposinf().any():
        raise InputError("log_likelihoods holds +inf")
    return log_likelihoods.isfinite()


def dirichlet_oracle(log_likelihoods: Tensor, alpha: float = 1.1) -> Tensor:
    """The weights (..., M) that maximise Σ λₘ ℓₘ + (α − 1) Σ log λₘ with Σ λₘ = 1 (Eq. 25, 26).

    They are λₘ = (α − 1)/(ν − ℓₘ), with the one ν > max ℓ that makes the sum 1.
    """
    if not 1 < alpha < torch.inf:
        raise InputError(f"alpha must be above 1, or there is no single best weight; got {alpha}")
    present = _present(log_likelihoods)
    best = log_likelihoods.where(present, -torch.inf).amax(-1, keepdim=True).detach()
    gaps = ((best - log_likelihoods).where(present, 0) / (alpha - 1)).clamp_max(1e30)

    # With u = (ν − max ℓ)/(α − 1), solve 1/Σ λ(u) = 1. That is concave and rises with u, so
    # Newton's method from u = 1, which is never too far, climbs to the root and cannot overshoot.
    level = torch.ones_like(best)
    for _ in range(_NEWTON_STEPS + gaps.shape[-1].bit_length()):
        weights = present / (level + gaps)
        total = weights.sum(-1, keepdim=True)
        level = level + total * (total - 1) / weights.square().sum(-1, keepdim=True).clamp_min(1e-9)
    return present / (level + gaps)


def gaussian_oracle(log_likelihoods: Tensor, mean: float = 0.5, variance: float = 0.1) -> Tensor:
    """Weights (..., 2): λ₁ = mean + variance · (ℓ₁ − ℓ₂) within [0, 1], λ₂ = 1 − λ₁ (Eq. 22)."""
    present = _present(log_likelihoods)
    if log_likelihoods.shape[-1] != 2:
        raise InputError(
            f"the Gaussian oracle is for 2 streams, not {log_likelihoods.shape[-1]}: "
            "use the Dirichlet oracle"
        )
    if not (0 <= mean <= 1 and 0 <= variance < torch.inf):
        raise InputError(
            f"mean must be in [0, 1] and variance not negative; got {mean}, {variance}"
        )
    first, second = log_likelihoods.where(present, 0).unbind(-1)
    share = (mean + variance * (first - second)).clamp(0, 1)
    return torch.stack([share, 1 - share], -1).where(present.all(-1, keepdim=True), present)
