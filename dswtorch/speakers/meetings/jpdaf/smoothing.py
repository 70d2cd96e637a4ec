"""Everybody's track given the whole recording.

Faces come first: their pieces are found and linked with no help from the sound, which is far
coarser and so cannot break them. The sound then bends those paths, and what it has left over makes
the tracks of people out of sight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from dswtorch.multitarget import hindsight
from dswtorch.multitarget.hindsight import Account, Review
from dswtorch.multitarget.identity import link
from dswtorch.multitarget.paths import Path, join
from dswtorch.multitarget.sensing import SENSED, Weights
from dswtorch.speakers.meetings import speaker_models as models
from dswtorch.speakers.meetings.jpdaf.columns import Rows
from dswtorch.speakers.meetings.jpdaf.feeds import TURNED, Feed, sign
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.setup import COASTING, OUT_OF_SIGHT, Setup

_ROUNDS = 3  # of associating and smoothing
_HANDOVER = 1.0  # seconds for which two pieces of one person may overlap
_HIDDEN = 4.0  # seconds for which somebody out of sight keeps their rows, if not their pixels
_AT_REST = 0.15  # the chance of moving, below which somebody is taken to sit
_SEATED_GAP = 10.0  # seconds of a pause in which somebody at rest is listened for
_LISTENING = 3.0  # seconds for which a seat is listened to before and after
_MASKED = 1 / 6  # what a second of silence counts for, in a seat, while somebody else speaks


@dataclass(frozen=True, eq=False)
class Smoother:
    """One recording, whose `feeds` hold the steps `times` (T,)."""

    setup: Setup
    settings: Settings
    weights: Weights
    feeds: Sequence[Feed]
    times: np.ndarray

    def rows(self) -> Iterator[Rows]:
        cameras, paths, left = self.setup.cameras, [], self.feeds[self.setup.cameras :]
        for sense, feed in zip(self.setup.senses.values(), self.feeds, strict=True):
            sense.clutter.preview(feed.scans)
        if cameras:
            paths = self._pieces(self.feeds[:cameras], slice(cameras))
        if cameras and left:
            seen = [stay for person in self._link(paths) for stay in self._stays(person)]
            paths, _, claimed = self._review(seen)
            left = [_without(*pair) for pair in zip(left, claimed[cameras:], strict=True)]
        if left:
            paths += self._pieces(left, slice(cameras, None))
        people = self._link(paths)
        stays = [(index, stay) for index, one in enumerate(people) for stay in self._stays(one)]
        paths, accounts, _ = self._review([stay for _, stay in stays])

        speech = np.zeros(len(self.times), bool)
        for path, account in zip(paths, accounts, strict=True):
            speech[path.start : path.stop] |= (account.hits[:, cameras:] > SENSED).any(1)
        speech = _around(speech, self.times, 0, self.setup.pause * self.setup.modes.dt)
        parts, standing = [], np.zeros((len(people), len(self.feeds)))
        sitting = [self._sitting(person) for person in people]
        for (person, _), path, account in zip(stays, paths, accounts, strict=True):
            rows, worth = self._rows(path, account, speech & sitting[person])
            standing[person] += worth
            parts += [(rows, person)] if len(rows.time) else []
        numbers: dict[int, int] = {}
        # A head's look may slide onto anything, so it does not make a person.
        standing[:, [name.endswith(TURNED) for name in self.setup.senses]] = 0
        for rows, person in sorted(parts, key=lambda part: part[0].time[0]):
            if standing[person].max() * self.setup.modes.dt > self.settings.confirm_s / 2:
                yield rows._replace(track=rows.track + numbers.setdefault(person, len(numbers) + 1))

    def _pieces(self, feeds: Sequence[Feed], streams: slice) -> list[Path]:
        population = self.setup.population(self.weights, self.settings.confirm_s, streams)
        signing = partial(sign, feeds, self.setup.modes.dt)
        found = hindsight.pieces(
            population, [one.scans for one in feeds], signing, self.setup.pause
        )
        among_all = np.eye(len(self.feeds), dtype=bool)[streams]
        return [replace(path, sensed=path.sensed @ among_all) for path in found]

    def _link(self, paths: list[Path]) -> list[list[Path]]:
        """The paths of each person."""
        starts, ends = ([path.sighting(end) for path in paths] for end in (0, -1))
        dt, overlap = self.setup.modes.dt, self.setup.steps(_HANDOVER)
        chains = link(self.setup.odds, starts, ends, dt, overlap)
        return [[paths[index] for index in chain] for chain in chains]

    def _stays(self, person: list[Path]) -> Iterator[Path]:
        """A person's paths, joined across every gap that is short enough to be filled."""
        modes = self.setup.modes
        longest = max(self.settings.guess_s, self.settings.patience_s, _HIDDEN)
        groups, sitting = [[person[0]]], self._sitting(person)
        for before, after in pairwise(person):
            end, start = before.sighting(-1), after.sighting(0)
            stayed = (
                np.linalg.norm(modes.apart(end.mean, start.mean)[: modes.dims]) < 2 * modes.seat
            )
            stayed &= max(end.moving, start.moving) < 0.5 and sitting[end.step]
            if (start.step - end.step) * modes.dt > max(longest, stayed * _SEATED_GAP):
                groups.append([])
            groups[-1].append(after)
        ends = [(group[0].sighting(0), group[-1].sighting(-1)) for group in groups]
        between = [(one[1].step + other[0].step) // 2 for one, other in pairwise(ends)]
        limits = pairwise([0, *between, len(self.times)])
        for group, (first, last), (low, high) in zip(groups, ends, limits, strict=True):
            seated = (end.moving < _AT_REST and sitting[end.step] for end in (first, last))
            early, late = (self.setup.steps(_LISTENING if one else OUT_OF_SIGHT) for one in seated)
            yield join(group, modes, max(first.step - early, low), min(last.step + 1 + late, high))

    def _review(self, paths: list[Path]) -> Review:
        senses, scans = list(self.setup.senses.values()), [feed.scans for feed in self.feeds]
        modes = self.setup.modes
        return hindsight.review(
            paths, modes, senses, scans, self.weights, _ROUNDS, self._tether, self._admit
        )

    def _admit(self, path: Path) -> np.ndarray:
        """Where the cameras alone found nobody, a voice's path must not take another's face."""
        seen, admitted = _any(path.sensed[:, : self.setup.cameras]), np.ones_like(path.sensed)
        clock, gap = (
            np.arange(len(seen)) * self.setup.modes.dt,
            max(self.settings.guess_s, _SEATED_GAP),
        )
        admitted[:, : self.setup.cameras] = _around(seen, clock, OUT_OF_SIGHT, gap)[:, None]
        return admitted

    def _tether(self, path: Path, account: Account) -> Path:
        if self.setup.array is None:
            return path
        seen = _any(account.hits[:, : self.setup.cameras] > SENSED)
        clock = np.arange(len(seen)) * self.setup.modes.dt
        held = ~_around(seen, clock, OUT_OF_SIGHT, self.settings.guess_s)
        information, pull = models.tether(self.setup.array, path.mean, held * self.setup.modes.dt)
        pull = pull + (information @ path.mean[..., None])[..., 0]
        return replace(path, information=path.information + information, pull=path.pull + pull)

    def _sitting(self, person: list[Path]) -> np.ndarray:
        """The steps (T,) about which the person was more often found at rest than moving."""
        rest = np.zeros(len(self.times))
        for path in person:
            rest[path.anchors] = 0.5 - path.moving[path.anchors - path.start]
        return uniform_filter1d(rest, 2 * self.setup.steps(_SEATED_GAP) + 1, mode="constant") > 0

    def _rows(self, path: Path, account: Account, speech: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The rows, and their merit (S,). Anybody's `speech` (T,) may drown out this person."""
        own, cameras, modes = slice(path.start, path.stop), self.setup.cameras, self.setup.modes
        times = self.times[own]
        seen, sensed = (_any(one > SENSED) for one in (account.hits[:, :cameras], account.hits))
        in_sight = _around(seen, times, COASTING, self.settings.guess_s)[:, None].repeat(cameras, 1)
        place, window = path.mean[:, : modes.dims], self.setup.steps(_SEATED_GAP) + 1
        span = maximum_filter1d(place, window, 0) - minimum_filter1d(place, window, 0)
        placed = np.linalg.norm(span, axis=1) < 4 * modes.seat
        audible = np.cumsum(np.where(speech[own] & placed, _MASKED, 1)) * modes.dt
        shown = _around(sensed, audible, 0, self.settings.patience_s)
        if cameras:
            shown |= _around(seen, times, COASTING, max(self.settings.guess_s, _HIDDEN))
        parts = times, np.zeros(len(times), int), path.mean, path.covariance
        rows = Rows._make(
            one[shown] for one in (*parts, account.activity, account.weights, in_sight)
        )
        return rows, np.r_[account.hits[:, :cameras].sum(0), account.merit[:, cameras:].sum(0)]


def _any(marks: np.ndarray) -> np.ndarray:
    """(N,): whether any of the streams (N, S) is marked."""
    return np.count_nonzero(marks, axis=1) > 0


def _around(events: np.ndarray, clock: np.ndarray, reach: float, gap: float) -> np.ndarray:
    """The steps (N,) within `reach` of `events` (N,), or between two at most `gap` apart."""
    last = np.maximum.accumulate(np.where(events, clock, -np.inf))
    coming = np.minimum.accumulate(np.where(events, clock, np.inf)[::-1])[::-1]
    return (np.minimum(clock - last, coming - clock) <= reach + 1e-5) | (
        coming - last <= gap + 1e-5
    )


def _without(feed: Feed, claimed: np.ndarray) -> Feed:
    """`feed` less the measurements (T, P, J) that are `claimed`. Scores stay, for the ranks."""
    taken = torch.from_numpy(claimed > 1 - SENSED)[None, ..., None]
    return feed._replace(
        scans=feed.scans._replace(values=feed.scans.values.masked_fill(taken, torch.nan))
    )
