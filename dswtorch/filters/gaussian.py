"""What a filter takes and returns."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Gaussian(NamedTuple):
    """A belief about the state: `mean` (..., Dx) and `covariance` (..., Dx, Dx)."""

    mean: Tensor
    covariance: Tensor

    def detach(self) -> "Gaussian":
        """The same belief, cut off from the gradient."""
        return Gaussian(self.mean.detach(), self.covariance.detach())


class Track(NamedTuple):
    """The belief after every step's update, and how it came about."""

    mean: Tensor
    """(B, T, Dx)"""
    covariance: Tensor
    """(B, T, Dx, Dx)"""
    weights: Tensor
    """(B, T, M): what each stream counted for, 0 where it was missing."""
    log_likelihood: Tensor
    """(B, T): log ∫ p(x | earlier steps) Πₘ p(yₘ | x)^λₘ dx."""

    @classmethod
    def join(cls, pieces: Sequence["Track"]) -> "Track":
        """Consecutive pieces as one track."""
        return cls(*(torch.cat(parts, 1) for parts in zip(*pieces, strict=True)))

    @property
    def last(self) -> Gaussian:
        """The final belief, (B, Dx) and (B, Dx, Dx): the prior with which to go on."""
        return Gaussian(self.mean[:, -1], self.covariance[:, -1])
