"""One target's way over a run of steps, given all that was measured of it, before and after."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d

from dswtorch.multitarget.beliefs import smooth
from dswtorch.multitarget.identity import Sighting
from dswtorch.multitarget.modes import MOVING, RESTING, Modes

_FORESIGHT = 0.5  # seconds by which a filter notices late that a target has begun to move
_HABIT = 3.0  # seconds either way over which its top speed is taken
_STILLEST = 1e-3  # of the variance of speed that a mover has
_BURST, _CALMEST = 2.0, 0.1  # the variance of its speed is this many times that squared, or more


@dataclass(frozen=True, eq=False)
class Path:
    """N steps from `start`. The measurements are kept as the information that they bring."""

    start: int
    mean: np.ndarray  # (N, Dx)
    covariance: np.ndarray  # (N, Dx, Dx)
    information: np.ndarray  # (N, Dx, Dx)
    pull: np.ndarray  # (N, Dx): the information times the state that it speaks for
    moving: np.ndarray  # (N,) the probability
    signature: np.ndarray  # (Z,)
    sensed: np.ndarray  # (N, S) whether a causal track had it from each stream

    @property
    def stop(self) -> int:
        return self.start + len(self.mean)

    @cached_property
    def anchors(self) -> np.ndarray:
        """The steps at which a causal track measured it."""
        return self.start + np.flatnonzero(self.sensed.any(1))

    def sighting(self, end: int) -> Sighting:
        """The target at its first anchor (`end` 0) or its last (−1)."""
        step = int(self.anchors[end])
        row = step - self.start
        moving = float(self.moving[row])
        return Sighting(step, self.mean[row], self.covariance[row], moving, self.signature)

    def smoothed(self, modes: Modes) -> "Path":
        """With the beliefs that its information gives."""
        reach = 2 * round(_FORESIGHT / modes.dt) + 1
        moving = maximum_filter1d(self.moving, reach) ** 2
        # Somebody who strolls is taken to go on strolling.
        velocity = slice(modes.dims, 2 * modes.dims)
        pace = (self.mean[:, velocity] ** 2).sum(1) / np.trace(modes.unknown[velocity, velocity])
        pace = maximum_filter1d(pace, 2 * round(_HABIT / modes.dt) + 1)
        agility = (moving * np.clip(_BURST * pace, _CALMEST, 1))[:, None, None]
        noise = agility * modes.noise[MOVING] + (1 - agility) * modes.noise[RESTING]
        prior, vague = modes.usual.copy(), modes.unknown.copy()
        vague[velocity, velocity] *= max(moving[0], _STILLEST)
        prior[: modes.dims] = self.mean[0, : modes.dims]
        step = np.ascontiguousarray(modes.transition[MOVING])
        mean, covariance = smooth(prior, vague, step, noise, self.information, self.pull)
        return replace(self, mean=mean, covariance=covariance)


def join(paths: Sequence[Path], modes: Modes, start: int, stop: int) -> Path:
    """One path through `paths`, over the steps from `start` to before `stop`."""
    count, size = stop - start, len(modes.usual)
    information, (pull, mean) = np.zeros((count, size, size)), np.zeros((2, count, size))
    sensed = np.zeros((count, paths[0].sensed.shape[1]), bool)
    moving, done, last = np.zeros(count), start, paths[0].mean[0]
    for path in paths:
        steps = np.arange(max(path.anchors[0], done), path.anchors[-1] + 1)
        own, rows = steps - path.start, steps - start
        turns = last + modes.apart(path.mean[own[0]], last) - path.mean[own[0]]
        information[rows], moving[rows] = path.information[own], path.moving[own]
        sensed[rows] = path.sensed[own]
        pull[rows] = path.pull[own] + information[rows] @ turns
        away = np.linalg.norm((path.mean[own[0]] + turns - last)[: modes.dims]) > 2 * modes.seat
        between = max(moving[max(done - start - 1, 0)], moving[rows[0]], float(away))
        # Whoever was last and next found resting in one place has not been about meanwhile.
        moving[done - start : rows[0]] = between if between > 0.5 else 0
        mean[rows] = path.mean[own] + turns
        done, last = steps[-1] + 1, path.mean[own[-1]] + turns
    moving[done - start :] = moving[done - start - 1]
    mean[0] = paths[0].mean[0]
    signature = np.sum([path.signature for path in paths], 0)
    whole = Path(start, mean, information, information, pull, moving, signature, sensed)
    return whole.smoothed(modes)
