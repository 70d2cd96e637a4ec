"""What training minimises. Each objective gives one number for a batch."""

import math

import torch
from scipy import special
from torch import Tensor

from dswtorch.data.batch import Batch, Layout
from dswtorch.filters.gaussian import Track
from dswtorch.metrics import GRACE, rmse
from dswtorch.models.noise import cholesky
from dswtorch.tracking.tracker import Outcome, Tracker
from dswtorch.weights.oracles import dirichlet_oracle

ORACLE_LOSSES = ("kl", "cross_entropy")
LOSSES = (*ORACLE_LOSSES, "tracking", "nll", "relative")
_CALIBRATION_SHARE = 0.05
_COVERAGE = 0.95
_REGRET = 3.0  # the surcharge on an error above the floor's,
_TOLERATED = 0.15  # beyond this logarithm. With none, copying the floor is the easiest way out.
_SMALL_ERRORS = 2.0  # usual errors, below which a sequence counts more than its error alone
_UPWARD_SHARE = 0.1  # of a squared error, where only the level one is scored
_STEERED_SHARE = 0.5  # of its own error, from which it learns while the track is still the floor's


def scored_steps(batch: Batch, grace: float = GRACE) -> Tensor:
    """(B, T): the steps that have a truth and lie after their own sequence's grace period."""
    # In whole numbers: float32 would miscount, and Apple's GPUs have no float64.
    start = batch.valid.sum(1, keepdim=True) * math.ceil(grace * 10**9) // 10**9
    return (batch.valid.cumsum(1) > start) & batch.valid & ~batch.truth.isnan().any(-1)


def sequence_rmse(layout: Layout, track: Track, batch: Batch, grace: float = GRACE) -> Tensor:
    """(N,): the error of each sequence that has a scored step, in radians or the truth's unit."""
    scored = scored_steps(batch, grace)
    kept = scored.any(1)
    return rmse(layout.squared_error(track.mean, batch)[kept], scored[kept], 0)


def _mean(values: Tensor, counted: Tensor) -> Tensor:
    return values.where(counted, 0).sum() / counted.sum().clamp_min(1)


def _whitened(error: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The squared Mahalanobis distance of `error`, and ½ log |covariance|: (B, T)."""
    dims = error.shape[-1]
    covariance = covariance[..., :dims, :dims]
    if dims == 1:
        return error[..., 0].square() / covariance[..., 0, 0], covariance[..., 0, 0].log() / 2
    root = cholesky(covariance)
    whitened = torch.linalg.solve_triangular(root, error[..., None], upper=False)[..., 0]
    return whitened.square().sum(-1), root.diagonal(0, -2, -1).log().sum(-1)


def _miscoverage(error: Tensor, covariance: Tensor) -> Tensor:
    """(B, T). The quantile loss: its mean is least when the 95 % region holds 95 % of rows."""
    edge = special.chdtri(error.shape[-1], 1 - _COVERAGE)
    beyond = (_whitened(error, covariance)[0] / edge + 1e-12).log() / 2
    return beyond.clamp_min(0) / (1 - _COVERAGE) - beyond


def _surprise(error: Tensor, covariance: Tensor) -> Tensor:
    """−log N(error; 0, covariance), (B, T), on the positions."""
    squares, log_size = _whitened(error, covariance)
    # Beyond five standard deviations the cost grows only linearly: one lost track is not all.
    squares = squares.clamp_max(25) + 10 * (squares.clamp_min(25).sqrt() - 5)
    return (squares + error.shape[-1] * math.log(math.tau)) / 2 + log_size


def loss(name: str, tracker: Tracker, outcome: Outcome, batch: Batch, alpha: float) -> Tensor:
    """The objective `name` of `LOSSES`. `alpha` is the Dirichlet oracle's."""
    track, steered, layout = outcome.track, outcome.steered, tracker.layout
    scored = scored_steps(batch, GRACE / 4)
    if outcome.floor is not None:  # until the first measurement, there is nothing to learn
        scored = scored & (outcome.floor.log_likelihood.abs().cumsum(1) > 0)

    def log_errors(track: Track) -> Tensor:
        sizes = (layout.squared_error(track.mean, batch, _UPWARD_SHARE) + 1e-12).sqrt()
        means = sizes.where(scored, 0).sum(1) / scored.sum(1).clamp_min(1)
        return (means + 1e-4 * tracker.usual_variance[0].sqrt()).log()

    def size_of(track: Track) -> Tensor:
        error = layout.error(track.mean, batch.truth)
        if name == "nll":
            return _mean(_surprise(error, track.covariance), scored)
        kept, squares = scored.any(1), layout.squared_error(track.mean, batch, _UPWARD_SHARE)
        if name == "relative":  # every sequence counts alike, however large its errors are
            errors = log_errors(track)[kept]
            if outcome.floor is not None and track is outcome.track:
                behind = errors - log_errors(outcome.floor)[kept] - _TOLERATED
                errors = errors + _REGRET * behind.clamp_min(0)
        else:  # in usual errors, so that one learning rate and clipping limit suit any unit
            errors = rmse(squares[kept], scored[kept], 0) / tracker.usual_variance[0].sqrt()
            if steered is not None:  # the floor is hardest to beat where errors are small
                errors = errors + _SMALL_ERRORS * (errors + 0.1).log()
        return errors.sum() / max(len(errors), 1)

    if name in ORACLE_LOSSES:
        targets = dirichlet_oracle(tracker.log_likelihoods(batch), alpha)
        value = -(targets * (steered or track).weights.clamp_min(1e-30).log()).sum(-1)
        if name == "kl":
            value = value + torch.xlogy(targets, targets).sum(-1)
        value = _mean(value, targets.sum(-1) > 0)
        # A safe tracker must still learn when to prefer the steered filter to the floor.
        return value if steered is None else value + size_of(track)

    value = size_of(track)
    if steered is not None:
        value = value + _STEERED_SHARE * size_of(steered)
    if tracker.steering.calibration and name != "nll":
        misfit = _surprise if steered is None else _miscoverage
        error, covariance = layout.scored_error(track.mean.detach(), track.covariance, batch)
        value = value + _CALIBRATION_SHARE * _mean(misfit(error, covariance), scored)
    return value
