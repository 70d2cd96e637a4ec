import math
from typing import NamedTuple

import numpy as np

from dswtorch.multitarget.beliefs import compiled
from dswtorch.multitarget.streams import Scans

_LEADING = 0.95  # of its scan's highest score, from which a peak leads
_FALSE_LEADS = 0.35  # leading clutter for each trailing peak in the same place
_STRAY_LEADS = 0.07  # the share of scans that an echo may lead besides
_TRUE_TRAILS = 0.35  # trailing peaks of a target for each leading one
_SCATTER = 4.0  # unclaimed leading peaks are spread this much wider, lest a newcomer be masked
_EVEN_PRIOR_S = 1.0
_PRIOR_S, _MEMORY_S = 8.0, 60.0  # seconds: the worth of the empty map, and of the fullest


class Peaks(NamedTuple):
    """The measurements of scans (B,), and their ranks. Without scores, all lead."""

    values: np.ndarray  # (B, P, J, Dy); NaN pads
    leads: np.ndarray  # (B, P, J): it exists, and is among its scan's strongest

    @classmethod
    def of(cls, scans: Scans) -> "Peaks":
        values = np.ascontiguousarray(scans.values.numpy(), float)
        leads = np.isfinite(values[..., 0])
        if scans.scores is not None:
            scores = scans.scores.numpy()
            leads &= ~(scores < _LEADING * np.fmax.reduce(np.abs(scores), -1, keepdims=True))
        return cls(values, leads)

    def merit(self, shares: np.ndarray, watched: np.ndarray) -> np.ndarray:
        """(B, K): by how much tracks with `shares` (B, P, K, J) lead more than an echo would.

        An echo that has won a track sums this to less than 0. `watched` is (B, P, K).
        """
        worth = (shares @ np.where(self.leads, 1, -_FALSE_LEADS)[..., None])[..., 0]
        return (worth - _STRAY_LEADS * watched).sum(1) / watched.shape[1]


class ClutterMap:
    """False measurements a scan, per unit of the measurement's volume, for each of P scans.

    Args:
        floor: the density everywhere, before anything is learned.
        cells: (G, D) an even grid over the first D numbers of a measurement, `width` apart.
            Clutter is taken to be even over one unit of each other number.
        dt: the seconds between steps.
        period: after which the numbers repeat, if they are angles.
    """

    def __init__(
        self, floor: float, cells: np.ndarray, width: float, dt: float, period: float = math.inf
    ) -> None:
        self.floor, self._grid = floor, (np.ascontiguousarray(cells, float), float(width), period)
        self._count, self._most = _PRIOR_S / dt, _MEMORY_S / dt
        # Clutter that falls anywhere is one number, and so is learned far sooner than a map.
        self._even, self._even_count = 0.0, _EVEN_PRIOR_S / dt
        self._volume = len(cells) * width ** cells.shape[1]
        self._densities = np.zeros((2, 0, len(cells)))  # of leading and trailing peaks: (2, P, G)

    def density(self, peaks: Peaks) -> np.ndarray:
        """(B, P, J) at `peaks`, over the chance that a target's peak has the same rank."""
        return _look_up(*peaks, self._maps(peaks), self.floor, self._even, *self._grid)

    def learn(self, peaks: Peaks, unclaimed: np.ndarray) -> None:
        """Count `peaks`, which are `unclaimed` (B, P, J) with this chance."""
        steps, maps = len(peaks.leads), self._maps(peaks)
        self._count = min(self._count + steps, self._most)
        maps *= 1 - steps / self._count
        strays = _add(*peaks, unclaimed, maps, 1 / self._count, *self._grid)
        self._even_count = min(self._even_count + steps, self._count)
        self._even += (strays / len(maps[0]) / self._volume - steps * self._even) / self._even_count

    def preview(self, scans: Scans) -> None:
        """Learn the trailing peaks at the start of a sequence (1, T), which needs no tracks."""
        if scans.scores is not None:
            peaks = Peaks.of(scans.pick(0, slice(round(self._most))))
            steps, maps = len(peaks.leads), self._maps(peaks)
            self._count = min(self._count + steps, self._most)
            _add(*peaks, np.zeros(peaks.leads.shape), maps, 1 / self._count, *self._grid)

    def _maps(self, peaks: Peaks) -> np.ndarray:
        if self._densities.shape[1] == 0:
            self._densities = np.zeros((2, peaks.leads.shape[1], self._densities.shape[2]))
        return self._densities


def circle_map(floor: float, width: float, dt: float) -> ClutterMap:
    """A map over an angle, in cells of about `width` radians."""
    count = round(math.tau / width)
    cells = np.arange(count)[:, None] * math.tau / count
    return ClutterMap(floor, cells, math.tau / count, dt, math.tau)


@compiled
def _look_up(
    values: np.ndarray,
    leads: np.ndarray,
    maps: np.ndarray,
    floor: float,
    even: float,
    cells: np.ndarray,
    width: float,
    period: float,
) -> np.ndarray:
    density = np.ones(leads.shape)
    for b, p, j in np.ndindex(leads.shape):
        if math.isfinite(values[b, p, j, 0]):
            leading = trailing = 0.0
            for cell, share in enumerate(_spread(values[b, p, j], cells, width, period)):
                leading += share * maps[0, p, cell]
                trailing += share * maps[1, p, cell]
            if leads[b, p, j]:
                density[b, p, j] = floor + max(leading, even) + _FALSE_LEADS * trailing
            else:
                density[b, p, j] = (floor + trailing) / _TRUE_TRAILS
    return density


@compiled
def _add(
    values: np.ndarray,
    leads: np.ndarray,
    unclaimed: np.ndarray,
    maps: np.ndarray,
    rate: float,
    cells: np.ndarray,
    width: float,
    period: float,
) -> float:
    """Gives the sum of the unclaimed leading peaks."""
    strays = 0.0
    for b, p, j in np.ndindex(leads.shape):
        if math.isfinite(values[b, p, j, 0]):
            rank, mass, reach = (
                (0, unclaimed[b, p, j], _SCATTER) if leads[b, p, j] else (1, 1.0, 1.0)
            )
            for cell, share in enumerate(_spread(values[b, p, j], cells, reach * width, period)):
                maps[rank, p, cell] += rate * mass * share / width ** cells.shape[1]
            strays += mass * (rank == 0)
    return strays


@compiled
def _spread(value: np.ndarray, cells: np.ndarray, width: float, period: float) -> np.ndarray:
    """The shares (G,) of the cells in one measurement."""
    near, total = np.zeros(len(cells)), 1e-300
    for cell in range(len(cells)):
        squares = 0.0
        for axis in range(cells.shape[1]):
            apart = abs(value[axis] - cells[cell, axis])
            apart = apart % period if apart > period else apart
            squares += (min(apart, period - apart) / width) ** 2
        if squares < 20:
            near[cell] = math.exp(-squares)
            total += near[cell]
    for cell in range(len(cells)):
        near[cell] /= total
    return near
