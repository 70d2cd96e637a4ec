"""Which earlier track a later one continues: by where each was, and by what it looks like."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from dswtorch.multitarget.modes import Modes
from dswtorch.multitarget.population import Census

# The summed signatures (N, Z) of earlier tracks and (Z,) of a later one, to log-likelihood ratios.
Likeness = Callable[[np.ndarray, np.ndarray], np.ndarray]

_WANDERS_OFF = 0.05  # the chance that a resting target moves while it is not sensed
_ASTRAY = 0.02  # the chance that a track ended on somebody else's measurements
_LATELY = 8.0  # seconds
_CLOSE = 10.0  # the odds by place from which two tracks count as being in one spot
_HORIZONS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)  # seconds
_PLAIN = 2.5  # the log odds of a link that needs no comparing with longer ones
_RIVALS = 8  # a link that is not plain waits for rivals over this many times its gap
_CANDIDATES = 200  # the latest earlier tracks that are considered


class Sighting(NamedTuple):
    """A track at one of its ends, or N of them stacked."""

    step: int
    mean: np.ndarray  # (Dx,)
    covariance: np.ndarray  # (Dx, Dx)
    moving: float  # the probability
    signature: np.ndarray  # (Z,) summed over the whole track


# Earlier tracks' ends and a later one's start, to the log odds that it continues each.
Odds = Callable[[Sequence[Sighting], Sighting], np.ndarray]


def continuation(
    modes: Modes, likeness: Likeness, ends: Sequence[Sighting], start: Sighting
) -> np.ndarray:
    """The log odds (N,) that `start` continues each of `ends`, against its being a newcomer.

    A target that stayed is within about `modes.seat` of where it was. One that left follows the
    moving mode, and after some seconds may be anywhere; then only its signature tells.
    """
    step, mean, covariance, moving, signature = map(np.array, zip(*ends, strict=True))
    dims, both = modes.dims, 2 * modes.dims
    transition, noise = (
        part[np.minimum(abs(start.step - step), len(part) - 1)] for part in modes.ahead
    )
    slack = np.zeros_like(start.covariance)
    slack[:dims, :dims] = modes.seat**2 * np.eye(dims)
    doubt = start.covariance + slack
    transition[start.step < step] = np.eye(len(slack))

    stayed = _log_normal(modes.apart(start.mean, mean), covariance + doubt, slice(dims))
    gap = modes.apart(start.mean, (transition @ mean[..., None])[..., 0])
    spread = transition @ covariance @ transition.swapaxes(1, 2) + noise + doubt
    # Velocities count as far as they are not just anybody's; people turn on the spot, though.
    anybody = modes.ahead[1][-1] + start.covariance
    spread[:, dims:both, dims:both] += anybody[dims:both, dims:both] / 4
    walked = _log_normal(gap, spread, slice(both))
    walked -= _log_normal(start.mean[None], anybody[None], slice(dims, both))
    walked = np.exp(walked) * modes.volume
    # Walls keep in what the motion would spread beyond the room.
    roamed = np.sqrt(np.linalg.det(2 * np.pi * noise[:, :dims, :dims])) / modes.volume
    walked = np.maximum(walked, np.minimum(roamed, 1))
    left = np.maximum(moving, _WANDERS_OFF)
    by_place = (1 - left) * np.exp(stayed) * modes.volume + left * walked
    # A newcomer seldom turns up just where another has only now been.
    lately = 1 + _LATELY / (1 + np.abs(start.step - step) * modes.dt)
    by_place *= 1 + (lately - 1) * by_place / (_CLOSE + by_place)
    return np.log(by_place + _ASTRAY * _WANDERS_OFF) + likeness(signature, start.signature)


def link(
    odds: Odds, starts: Sequence[Sighting], ends: Sequence[Sighting], dt: float, overlap: int
) -> list[list[int]]:
    """Which of the tracks with `starts` and `ends` are one target's, in order of time.

    Short gaps are closed first, so that long ones are judged on signatures that have been pooled.
    A track may begin up to `overlap` steps before the end of the one that it continues.
    """
    targets = [[index] for index in range(len(starts))]
    stages = [(horizon / dt, _PLAIN) for horizon in _HORIZONS] + [(math.inf, 0.0)] * 2
    for longest, least in stages:
        pooled = [np.sum([ends[index].signature for index in one], 0) for one in targets]
        first = [
            starts[one[0]]._replace(signature=own) for one, own in zip(targets, pooled, strict=True)
        ]
        last = [
            ends[one[-1]]._replace(signature=own) for one, own in zip(targets, pooled, strict=True)
        ]
        lasting = [ends[one[0]].step for one in targets]
        chains = _chains(odds, first, last, lasting, (-overlap, longest), least)
        targets = [[index for one in chain for index in targets[one]] for chain in chains]
    return targets


def _chains(
    odds: Odds,
    starts: Sequence[Sighting],
    ends: Sequence[Sighting],
    lasting: Sequence[int],
    gaps: tuple[float, float],
    least: float,
) -> list[list[int]]:
    """The chains with the most log odds beyond `least` a link, over `gaps` of so many steps.

    Each target's first track is `lasting` until a step, and must outlast the one that it continues.
    """
    first, last = (np.array([one.step for one in side], int) for side in (starts, ends))
    gains, order = np.zeros((len(starts), len(starts))), np.argsort(last, kind="stable")
    for later, start in enumerate(starts):
        gap = start.step - last
        before = (gap > gaps[0]) & (gap <= gaps[1]) & (first < start.step) & (last < lasting[later])
        earlier = order[before[order]][-_CANDIDATES:]
        if len(earlier):
            needed = least * (gap[earlier] > gaps[1] / _RIVALS)
            found = odds([ends[index] for index in earlier], start)
            gains[earlier, later] = np.maximum(found - needed, 0)
    pairs = zip(*linear_sum_assignment(gains, maximize=True), strict=True)
    successor = {int(one): int(other) for one, other in pairs if gains[one, other] > 0}
    chains = [[index] for index in sorted(set(range(len(starts))) - set(successor.values()))]
    for chain in chains:
        while chain[-1] in successor:
            chain.append(successor[chain[-1]])
    return chains


@dataclass(eq=False)
class Roster:
    """Gives each confirmed track the number of the absent target that it continues, or a new one.

    A target is absent if it was last measured at most `overlap` steps into the track's present run.
    """

    odds: Odds
    overlap: int
    pause: int  # steps without a measurement that end a track's run
    _count: int = 0
    _targets: dict[int, Sighting] = field(default_factory=dict)  # by number, the latest last
    _numbers: dict[int, int] = field(default_factory=dict)  # by label
    _runs: dict[int, tuple[int, Sighting]] = field(default_factory=dict)  # of tracks with no number

    def call(self, step: int, now: Census, signatures: np.ndarray) -> np.ndarray:
        """The numbers (K,) of the tracks, from 1; 0 for none. `signatures` (K, Z) are a step's."""
        labels = now.label.tolist()
        self._numbers = {one: self._numbers[one] for one in labels if one in self._numbers}
        self._runs = {one: self._runs[one] for one in labels if one in self._runs}
        for index in np.flatnonzero(now.unsensed.min(1) == 0):
            label, parts = labels[index], (now.mean, now.covariance, now.moving, signatures)
            seen = Sighting(step, *(part[index].copy() for part in parts))
            if label in self._numbers:
                self._note(self._numbers[label], seen)
                continue
            since, before = self._runs.get(label, (step, None))
            if before is not None and step - before.step <= self.pause:
                seen = seen._replace(signature=seen.signature + before.signature)
            else:
                since = step
            self._runs[label] = since, seen
        for label in now.label[now.confirmed].tolist():
            if label in self._runs and self._runs[label][1].step == step:
                self._identify(label, *self._runs.pop(label))
        return np.array([self._numbers.get(label, 0) for label in labels], int)

    def _identify(self, label: int, since: int, seen: Sighting) -> None:
        until = min(since + self.overlap, seen.step - 1)
        absent = {number: one for number, one in self._targets.items() if one.step <= until}
        odds = self.odds(list(absent.values()), seen) if absent else np.zeros(1)
        if odds.max() > 0:
            number = list(absent)[odds.argmax()]
            self._numbers = {one: own for one, own in self._numbers.items() if own != number}
        else:
            number = self._count = self._count + 1
        self._numbers[label] = number
        self._note(number, seen)
        if len(self._targets) > _CANDIDATES:
            del self._targets[next(iter(self._targets))]

    def _note(self, number: int, seen: Sighting) -> None:
        if before := self._targets.pop(number, None):
            seen = seen._replace(signature=seen.signature + before.signature)
        self._targets[number] = seen


def _log_normal(gap: np.ndarray, covariance: np.ndarray, part: slice) -> np.ndarray:
    gap, covariance = gap[:, part], covariance[:, part, part]
    squares = (gap * np.linalg.solve(covariance, gap[..., None])[..., 0]).sum(-1)
    return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
