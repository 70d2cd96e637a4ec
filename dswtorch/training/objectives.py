"""What training minimises. Each objective gives one number for a batch."""

import math

import torch
from torch import Tensor

from dswtorch.data.batch import Batch, Layout
from dswtorch.filters.gaussian import Track
from dswtorch.metrics import GRACE, rmse
from dswtorch.models.noise import cholesky
from dswtorch.tracking.tracker import Tracker
from dswtorch.weights.oracles import dirichlet_oracle

ORACLE_LOSSES = ("kl", "cross_entropy")
LOSSES = (*ORACLE_LOSSES, "tracking", "nll")
_CALIBRATION_SHARE = 0.05


def scored_steps(batch: Batch, grace: float = GRACE) -> Tensor:
    """(B, T): the steps that have a truth and lie after their own sequence's grace period."""
    start = (batch.valid.sum(1, keepdim=True).double() * grace + 1e-9).floor()
    return (batch.valid.cumsum(1) > start) & batch.valid & ~batch.truth.isnan().any(-1)


def sequence_rmse(layout: Layout, track: Track, batch: Batch, grace: float = GRACE) -> Tensor:
    """(N,): the error of each sequence that has a scored step, in radians or the truth's unit."""
    scored = scored_steps(batch, grace)
    kept = scored.any(1)
    return rmse(layout.error(track.mean, batch.truth).square().sum(-1)[kept], scored[kept], 0)


def _mean(values: Tensor, counted: Tensor) -> Tensor:
    return values.where(counted, 0).sum() / counted.sum().clamp_min(1)


def _surprise(error: Tensor, covariance: Tensor) -> Tensor:
    """−log N(error; 0, covariance), (B, T), on the positions."""
    dims = error.shape[-1]
    covariance = covariance[..., :dims, :dims]
    if dims == 1:
        root, whitened = covariance.sqrt(), error / covariance[..., 0].sqrt()
    else:
        root = cholesky(covariance)
        whitened = torch.linalg.solve_triangular(root, error[..., None], upper=False)[..., 0]
    squares = whitened.square().sum(-1)
    # Beyond five standard deviations the cost grows only linearly: one lost track is not all.
    squares = squares.clamp_max(25) + 10 * (squares.clamp_min(25).sqrt() - 5)
    return (squares + dims * math.log(math.tau)) / 2 + root.diagonal(0, -2, -1).log().sum(-1)


def loss(name: str, tracker: Tracker, track: Track, batch: Batch, alpha: float) -> Tensor:
    """The objective `name` of `LOSSES`. `alpha` is the Dirichlet oracle's."""
    if name in ORACLE_LOSSES:
        targets = dirichlet_oracle(tracker.log_likelihoods(batch), alpha)
        value = -(targets * track.weights.clamp_min(1e-30).log()).sum(-1)
        if name == "kl":
            value = value + torch.xlogy(targets, targets).sum(-1)
        return _mean(value, targets.sum(-1) > 0)

    scored = scored_steps(batch, GRACE / 4)
    error = tracker.layout.error(track.mean, batch.truth)
    if name == "nll":
        return _mean(_surprise(error, track.covariance), scored)
    # In usual errors, so that one learning rate and clipping limit suit degrees and metres.
    errors = (
        sequence_rmse(tracker.layout, track, batch, GRACE / 4) / tracker.usual_variance[0].sqrt()
    )
    value = errors.sum() / max(len(errors), 1)
    if tracker.steering.calibration:
        value = value + _CALIBRATION_SHARE * _mean(
            _surprise(error.detach(), track.covariance), scored
        )
    return value
