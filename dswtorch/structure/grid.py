"""The ring of cells on which a location is discretised."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

MARGIN = 0.1  # of the span, on each side: keeps the two ends of an arc apart on the ring
MIN_CELLS = 16


class Grid(NamedTuple):
    """Equal cells from `start` to `start + period`, whose two ends meet."""

    start: float
    period: float
    cells: int

    @classmethod
    def for_azimuths(cls, azimuths: Tensor, spacing: float) -> Self:
        """The whole circle, or just the arc that holds every azimuth (any shape, radians)."""
        ordered = (azimuths[~azimuths.isnan()] % math.tau).sort().values
        gaps = ordered.diff(append=ordered[:1] + math.tau)
        span = math.tau - float(gaps.max())
        period = max(span * (1 + 2 * MARGIN), MIN_CELLS * spacing)
        if period >= math.tau:
            return cls(-math.pi, math.tau, round(math.tau / spacing))
        middle = float(ordered.roll(-1)[gaps.argmax()]) + span / 2
        return cls(math.remainder(middle, math.tau) - period / 2, period, round(period / spacing))

    @property
    def spacing(self) -> float:
        return self.period / self.cells

    def centres(self, like: Tensor) -> Tensor:
        """(L,) in the dtype and on the device of `like`."""
        return self.start + self.spacing * (torch.arange(self.cells).to(like) + 0.5)

    def shortest(self, difference: Tensor) -> Tensor:
        """A difference of locations, taken the short way round the ring."""
        return difference - self.period * (difference / self.period).round()

    def moments(self, probability: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation (...) of distributions (..., L), about their modes."""
        centres = self.centres(probability)
        mode = centres[probability.argmax(-1)]
        offsets = self.shortest(centres - mode[..., None])
        shift = (probability * offsets).sum(-1)
        variance = (probability * (offsets - shift[..., None]) ** 2).sum(-1)
        return mode + shift, (variance + self.spacing**2 / 12).sqrt()
