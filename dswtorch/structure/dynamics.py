"""How the location and the visibilities change from one step to the next."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import torch
from scipy.optimize import brentq
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.structure.chain import Evidence, Posterior, filtered, smoothed
from dswtorch.structure.densities import average

Mode = Literal["fusion", "frame", "filter", "smooth"]

RAREST_SWITCH = 1e-4  # EM must not rule out what it has not yet seen
NARROWEST_STEP = 0.25  # cells


@dataclass(frozen=True)
class Dynamics:
    """A random walk on a ring of cells, and a two-state chain for each stream's visibility."""

    cells: int
    step: float  # the walk's standard deviation, in cells
    switching: Tensor  # (M, 2, 2) from the row's state to the column's; 1 observes the source
    jump: float = 1e-6  # the chance to land anywhere, by which a lost source is found; not learned

    @classmethod
    def initial(cls, cells: int, streams: int, step: float, like: Tensor) -> Self:
        """Streams that mostly observe the source, in the dtype and on the device of `like`."""
        return cls(cells, step, like.new_tensor([[0.9, 0.1], [0.02, 0.98]]).repeat(streams, 1, 1))

    @property
    def motion(self) -> Tensor:
        """(L, L) the probability of moving from the row's cell to the column's."""
        return (1 - self.jump) * self._walk(self.step)[self._offsets()] + self.jump / self.cells

    @property
    def visibility(self) -> Tensor:
        """(M,) the share of the time for which each stream observes the source."""
        gained, lost = self.switching[:, 0, 1], self.switching[:, 1, 0]
        return gained / (gained + lost)

    def infer(self, evidence: Evidence, mode: Mode) -> Posterior:
        """The posterior given all steps (`smooth`), those so far (`filter`) or one (`frame`).

        `fusion` is `frame` with every stream taken to observe the source.
        """
        check_mode(mode)
        if mode == "smooth":
            return smoothed(evidence, self.motion, self.switching)[0]
        if mode == "filter":
            return filtered(evidence, self.motion, self.switching)
        seen = self.visibility if mode == "frame" else torch.ones_like(self.visibility)
        return filtered(
            evidence._replace(persistence=torch.zeros_like(evidence.persistence)),
            torch.full_like(self.motion, 1 / self.cells),
            torch.stack([1 - seen, seen], -1)[:, None].expand(-1, 2, 2),
        )

    def refit(self, moves: Tensor, switches: Tensor) -> Self:
        """The M step, from expected counts: moves (L, L) and switches (M, 2, 2)."""
        switching = average(switches, switches.sum(-1, keepdim=True), self.switching)
        walked = moves * (1 - self.jump / self.cells / self.motion)
        squares = self._distances() ** 2
        mean_square = (walked * squares[self._offsets()]).sum() / walked.sum()

        # The walk is an exponential family: its best width is the one with this mean square.
        def excess(log_step: float) -> float:
            return float(self._walk(math.exp(log_step)) @ squares - mean_square)

        low, high = math.log(NARROWEST_STEP), math.log(self.cells)
        best = low if excess(low) >= 0 else high if excess(high) <= 0 else brentq(excess, low, high)
        return replace(
            self, step=math.exp(best), switching=switching.clamp(RAREST_SWITCH, 1 - RAREST_SWITCH)
        )

    def _walk(self, step: float) -> Tensor:
        return (-0.5 * (self._distances() / step) ** 2).softmax(0)

    def _distances(self) -> Tensor:
        ahead = torch.arange(self.cells).to(self.switching)
        return torch.minimum(ahead, self.cells - ahead)

    def _offsets(self) -> Tensor:
        cell = torch.arange(self.cells, device=self.switching.device)
        return (cell - cell[:, None]) % self.cells


def check_mode(mode: str) -> None:
    if mode not in get_args(Mode):
        raise InputError(f"mode: must be one of {', '.join(get_args(Mode))}, not {mode!r}")
