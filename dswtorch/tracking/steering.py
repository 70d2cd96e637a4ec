"""What a network's outputs mean to the filter."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from dswtorch.filters.weighting import SoftmaxWeights


class Commands(NamedTuple):
    """One network pass, decoded. What is switched off is None."""

    weights: SoftmaxWeights
    correction: Tensor | None
    """(B, T, C), in usual jumps of each measured number."""
    process_scale: Tensor | None
    """(B, T)"""
    damping: Tensor | None
    """(B, T, 1), per second."""
    doubt: Tensor | None
    """(B, T, 2): logarithms of a factor on the covariance and of a variance added to it."""
    share: Tensor | None
    """(B, T): the steered filter's part in the track; the rest is the floor's."""
    adopt: Tensor | None
    """(B, T): how far the steered filter moves to the floor's belief."""


def bounded(value: Tensor, limit: float) -> Tensor:
    return limit * (value / limit).tanh()


@dataclass(frozen=True)
class Steering:
    """What the network sees and sets; conf/train.yaml explains each."""

    reject: bool
    mask: bool
    innovation: bool
    history: bool
    direction: bool
    correction: bool
    motion: bool
    calibration: bool
    latency: bool
    safe: bool = False
    set_hidden: int = 1
    error_seconds: float = 0.0
    turn: bool = False

    def sizes(self, streams: int, channels: int) -> list[int]:
        """How many outputs go to logits, slopes, corrections, motion, calibration and the floor."""
        optional = (streams * self.innovation, channels * self.correction)
        return [streams, *optional, 2 * self.motion, 2 * self.calibration, 2 * self.safe]

    def decode(self, outputs: Tensor, streams: int, channels: int, weights_only: bool) -> Commands:
        """From `outputs` (B, T, O). With `weights_only`, the other orders get no gradient."""
        parts = outputs.contiguous().split(self.sizes(streams, channels), -1)
        logits, slopes, *others, floor = parts
        correction, motion, doubt = (x.detach() for x in others) if weights_only else others
        weights = SoftmaxWeights(
            2 * logits, softplus(2 * slopes) if self.innovation else None, self.reject, self.mask
        )
        return Commands(
            weights,
            correction if self.correction else None,
            bounded(2 * motion[..., 0], 8).exp() if self.motion else None,
            softplus(2 * motion[..., 1:] - 2) if self.motion else None,
            bounded(doubt, 6) if self.calibration else None,
            (2 * floor[..., 0]).sigmoid() if self.safe else None,
            (3 * floor[..., 1] - 5).sigmoid() if self.safe else None,
        )


def calibrated(covariance: Tensor, doubt: Tensor, variances: Tensor) -> Tensor:
    """`covariance` (B, T, Dx, Dx) widened by `doubt` (B, T, 2), in units of `variances` (Dx,).

    A Kalman filter takes errors to be independent, so a standing offset leaves it too sure.
    """
    factor, added = doubt[..., None, None].unbind(2)
    return covariance * (factor / 4).exp() + (2 * added - 2).exp() * torch.diag(variances)
