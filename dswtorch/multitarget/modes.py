"""Targets that rest or move, as an interacting pair of linear models (Blom and Bar-Shalom)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dswtorch.multitarget import beliefs

RESTING, MOVING = 0, 1
_SAME = np.eye(2)[:, None]


@dataclass(frozen=True, eq=False)
class Modes:
    """The state is `dims` positions, their velocities, and then any constants."""

    transition: np.ndarray  # (2, Dx, Dx) a step
    noise: np.ndarray  # (2, Dx, Dx) a step
    switching: np.ndarray  # (2,) how often a second each mode is left
    dt: float
    dims: int
    volume: float  # of the positions at which a target may be
    reach: float  # the deviation of the position at which a target is lost
    seat: float  # the deviation of the positions that count as one place
    usual: np.ndarray  # (Dx,) the state of a target of which nothing is known
    unknown: np.ndarray  # (Dx, Dx) its covariance
    period: float | None = None  # after which positions repeat, if they are angles

    def predict(
        self, mean: np.ndarray, covariance: np.ndarray, chance: np.ndarray, sensed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Beliefs (K, 2) and the modes' `chance` (K, 2) a step later.

        Modes switch only as far as a track is being `sensed` (K,). So through a silence one of
        them keeps the seat, and the other the way on.
        """
        leaving = chance * self._leaving * sensed[:, None]
        chance = chance - leaving + leaving[:, ::-1]
        share = (leaving[:, ::-1] / chance).T[..., None]
        origins = np.ascontiguousarray(_SAME + share * (1 - 2 * _SAME))
        return *beliefs.predict(mean, covariance, origins, self.transition, self.noise), chance

    @cached_property
    def _leaving(self) -> np.ndarray:
        return -np.expm1(-self.switching * self.dt)

    def apart(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The difference (..., D) of states, or of their first D numbers, the short way round."""
        gap = first - second
        if self.period is not None:
            gap[..., : self.dims] -= np.round(gap[..., : self.dims] / self.period) * self.period
        return gap

    @cached_property
    def ahead(self) -> tuple[np.ndarray, np.ndarray]:
        """The moving mode's transitions and noises (N, Dx, Dx) over 0, 1, ... steps, up to 10 s."""
        step = self.transition[MOVING]
        transitions, noises = [np.eye(len(step))], [np.zeros_like(step)]
        for _ in range(round(10 / self.dt) + 1):
            transitions.append(step @ transitions[-1])
            noises.append(step @ noises[-1] @ step.T + self.noise[MOVING])
        return np.array(transitions), np.array(noises)
