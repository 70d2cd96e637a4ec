"""Exact posteriors over what caused one set of point observations.

The models are those of Hospedales, Cartwright and Vijayakumar (IJCAI 2007), Section 2, with
variances for their precisions and with the normalising factors that their Eq. 2 leaves out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.structure.chain import structures
from dswtorch.structure.densities import log_normal


class Occlusion(NamedTuple):
    """A mixture of Gaussians over the location, one for each of the S = 2ᴹ structures."""

    structures: Tensor  # (S, M) whether each stream observes the source
    probability: Tensor  # (..., S)
    mean: Tensor  # (..., S)
    variance: Tensor  # (..., S)
    log_evidence: Tensor  # (...)

    @property
    def observing(self) -> Tensor:
        """(..., M) the probability that each stream observes the source."""
        return self.probability @ self.structures.to(self.probability)

    @property
    def location(self) -> Tensor:
        """(...) the posterior mean of the location."""
        return (self.probability * self.mean).sum(-1)


class Sources(NamedTuple):
    """One source behind all the streams, against a source of its own behind each."""

    shared: Tensor  # (...) the probability of one source
    fused_mean: Tensor  # (...)
    fused_variance: Tensor  # (...)
    separate_mean: Tensor  # (..., M)
    separate_variance: Tensor  # (..., M)

    @property
    def location(self) -> Tensor:
        """(..., M) the posterior mean of the source behind each stream."""
        return torch.lerp(self.separate_mean, self.fused_mean[..., None], self.shared[..., None])


def occlusion_posterior(
    observations: Tensor,
    variance: Tensor | float,
    *,
    prior_variance: float,
    background_variance: Tensor | float,
    visibility: Tensor | float = 0.5,
) -> Occlusion:
    """Each stream reports the source, N(l, variance), or else N(0, background_variance).

    observations: (..., M), NaN where missing; the location's prior is N(0, prior_variance).
    variance, background_variance, visibility: numbers or (M,). `visibility` is the prior
    probability of observing the source: 1 gives pure fusion.
    """
    _check_variances(
        variance=variance, prior_variance=prior_variance, background_variance=background_variance
    )
    _check_probability("visibility", visibility)
    variance, background_variance, visibility = (
        torch.as_tensor(setting, dtype=observations.dtype, device=observations.device)
        for setting in (variance, background_variance, visibility)
    )
    observes = structures(observations.shape[-1]).to(observations.device)
    present = ~observations.isnan()[..., None, :]
    values = observations.nan_to_num()[..., None, :]
    mean, spread, log_source = _fuse(values, variance, observes & present, prior_variance)
    log_background = (log_normal(values, background_variance) * (~observes & present)).sum(-1)
    log_prior = torch.where(observes, visibility, 1 - visibility).log().sum(-1)
    log_joint = log_source + log_background + log_prior
    return Occlusion(observes, log_joint.softmax(-1), mean, spread, log_joint.logsumexp(-1))


def source_posterior(
    observations: Tensor, variance: Tensor | float, *, prior_variance: float, shared: float = 0.5
) -> Sources:
    """Every stream reports some source, N(l, variance): is it the same one?

    observations: (..., M), NaN where missing; each source's prior is N(0, prior_variance).
    variance: a number or (M,). `shared` is the prior probability of one source.
    """
    _check_variances(variance=variance, prior_variance=prior_variance)
    _check_probability("shared", shared)
    variance = torch.as_tensor(variance, dtype=observations.dtype, device=observations.device)
    present, values = ~observations.isnan(), observations.nan_to_num()
    mean, spread, log_one = _fuse(values, variance, present, prior_variance)
    means, spreads, log_each = _fuse(
        values[..., None], variance[..., None], present[..., None], prior_variance
    )
    log_odds = log_one - log_each.sum(-1) + observations.new_tensor(shared).logit()
    return Sources(log_odds.sigmoid(), mean, spread, means, spreads)


def _fuse(
    values: Tensor, variance: Tensor, used: Tensor, prior_variance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and variance of l given the `used` values (..., M), and their log evidence."""
    spread = 1 / (1 / prior_variance + (used / variance).sum(-1))
    mean = spread * (used * values / variance).sum(-1)
    # p(x) = p(x | l) p(l) / p(l | x) at any l; at the mean no large terms cancel.
    log_evidence = (
        (used * log_normal(values - mean[..., None], variance)).sum(-1)
        + log_normal(mean, mean.new_tensor(prior_variance))
        - log_normal(torch.zeros_like(mean), spread)
    )
    return mean, spread, log_evidence


def _check_variances(**variances: Tensor | float) -> None:
    for name, value in variances.items():
        given = torch.as_tensor(value)
        if not ((given > 0) & given.isfinite()).all():
            raise InputError(f"{name}: must be positive and finite, not {value}")


def _check_probability(name: str, value: Tensor | float) -> None:
    given = torch.as_tensor(value)
    if not ((given >= 0) & (given <= 1)).all():
        raise InputError(f"{name}: must lie between 0 and 1, not {value}")
