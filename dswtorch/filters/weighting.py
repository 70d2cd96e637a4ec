"""The ways in which a step comes by its stream weights."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dswtorch.filters.gaussian import Gaussian

NIS_SCALE = 4.0
NO_SCORE = -1e30  # finite, so that a step with no stream has a gradient


class SoftmaxWeights(NamedTuple):
    """λ = softmax(logits − slopes · log(1 + NIS/4)), with NIS each stream's squared surprise."""

    logits: Tensor
    """(B, T, M)"""
    slopes: Tensor | None = None
    """(B, T, M), not negative. None leaves the innovation out."""
    reject: bool = True
    """Add the class "trust none", with logit 0, so that the weights may sum to less than 1."""
    mask: bool = True
    """Leave missing streams out of the softmax. Otherwise their share is lost."""


class GateWeights(NamedTuple):
    """λ = 1 for a stream whose NIS is below its threshold, otherwise 0: the chi-square gate."""

    thresholds: Tensor | float
    """A number, or (B, T, M)."""


class StepContext(NamedTuple):
    """What a weight function sees at one step. It returns weights (B, M), none negative."""

    predicted: Gaussian
    """(B, Dx) and (B, Dx, Dx)"""
    residuals: tuple[Tensor, ...]
    """Each stream's whitened residual (B, Dy), 0 where it is missing."""
    nis: Tensor
    """(B, M), 0 where missing."""
    present: Tensor
    """(B, M), boolean."""
    features: Tensor | None
    """(B, F): this step of the `features` given to the filter."""


WeightFunction = Callable[[StepContext], Tensor]
WeightRule = Tensor | SoftmaxWeights | GateWeights


def softmax_scores(rule: SoftmaxWeights, nis: Tensor | None, present: Tensor) -> Tensor:
    """What enters the softmax, (..., M) or with "trust none" last (..., M + 1)."""
    scores = rule.logits
    if rule.slopes is not None and nis is not None:
        scores = scores - rule.slopes.where(present, 0) * torch.log1p(nis / NIS_SCALE)
    if rule.mask:
        scores = scores.where(present, NO_SCORE)
    return torch.nn.functional.pad(scores, (0, 1)) if rule.reject else scores


def needs_nis(rule: WeightRule) -> bool:
    """Whether `rule` looks at the innovation."""
    return isinstance(rule, GateWeights) or getattr(rule, "slopes", None) is not None


def apply_rule(rule: WeightRule, nis: Tensor | None, present: Tensor) -> Tensor:
    """The weights (..., M) that `rule` gives for `nis` (..., M) and `present` (..., M)."""
    if isinstance(rule, SoftmaxWeights):
        return softmax_scores(rule, nis, present).softmax(-1)[..., : present.shape[-1]]
    if isinstance(rule, GateWeights):
        assert nis is not None
        return (nis < rule.thresholds).to(nis.dtype)
    return rule
