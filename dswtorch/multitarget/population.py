"""Tracks that begin, gather evidence, and end: a joint integrated PDA filter (Mušicki and Evans).

A track's evidence is the log-likelihood ratio of all its scans, against their being clutter. It
decides how much of a measurement the track may claim, when the track counts, and when it ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dswtorch.multitarget.beliefs import blend, compiled, drop_twins
from dswtorch.multitarget.clutter import Peaks
from dswtorch.multitarget.inference import Pull, logit, sigmoid
from dswtorch.multitarget.modes import MOVING, RESTING, Modes
from dswtorch.multitarget.sensing import SENSED, TUNING_S, Sense, Weights, weigh
from dswtorch.multitarget.streams import SMALL, Scans

MAX_TRACKS = 64  # alive at once, which bounds what clutter can cost
CONVINCING = 6.0  # the evidence from which a track counts
_SUREST, _HOPELESS = 12.0, -1.0  # evidence is held below the one, and a track ends at the other
_PRIOR = -2.0  # the log odds of a track with no evidence
_DOUBT = 0.4  # evidence lost a second, since a target may leave unnoticed
_RESTLESS = 0.06  # the most chance that a target found at its seat is setting off again
_ALIKE = 0.5  # the Bhattacharyya distance below which two tracks are one
_LINEAR = 0.2  # of the modes' reach: a longer correction is linearised again

# What is known of tracks besides their measurements: from means (K, Dx), and the seconds (K, S)
# since each stream sensed them, to information (K, Dx, Dx) and its pull (K, Dx) at those means.
Restraint = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Tracks(NamedTuple):
    """K tracks in S streams, oldest first."""

    label: np.ndarray  # (K,) never used twice
    mean: np.ndarray  # (K, 2, Dx)
    covariance: np.ndarray  # (K, 2, Dx, Dx)
    chance: np.ndarray  # (K, 2) of the modes
    evidence: np.ndarray  # (K,)
    confirmed: np.ndarray  # (K,)
    activity: np.ndarray  # (K, S)
    noise: np.ndarray  # (K, S) the variance that each stream has shown, over its stated one
    unsensed: np.ndarray  # (K, S) seconds


class Census(NamedTuple):
    """The K living tracks after a step."""

    label: np.ndarray  # (K,)
    mean: np.ndarray  # (K, Dx)
    covariance: np.ndarray  # (K, Dx, Dx)
    moving: np.ndarray  # (K,) the probability
    evidence: np.ndarray  # (K,)
    confirmed: np.ndarray  # (K,)
    activity: np.ndarray  # (K, S)
    unsensed: np.ndarray  # (K, S) seconds; 0 if the stream has just measured the track
    weights: np.ndarray  # (K, S)
    merit: np.ndarray  # (K, S) as in `clutter.merit`
    information: np.ndarray  # (K, Dx, Dx) that this step brought
    pull: np.ndarray  # (K, Dx) of that information, at `mean`
    shares: list[np.ndarray]  # (K, P, J) a stream: the probability of having made each measurement


class _Outcome(NamedTuple):
    weights: np.ndarray
    merit: np.ndarray
    information: np.ndarray
    pull: np.ndarray
    shares: list[np.ndarray]


@dataclass(eq=False)
class Population:
    """All tracks of one recording, a step at a time and in constant memory.

    No track is confirmed in less than `confirm_s` seconds, however strong its measurements.
    """

    modes: Modes
    senses: Sequence[Sense]
    weights: Weights = None
    confirm_s: float = 0.2
    restraint: Restraint | None = None

    def __post_init__(self) -> None:
        size, self._born = self.modes.transition.shape[-1], 0
        self._periods = np.full(size, 1e300)
        self._periods[: self.modes.dims] = self.modes.period or 1e300
        self._tracks = self._newborn(np.empty((0, size)), np.empty((0, size, size)), 0)

    def __len__(self) -> int:
        return len(self._tracks.label)

    def step(self, scans: Sequence[Scans]) -> Census:
        """Take each stream's `scans` (1,) of the next step."""
        peaks = [Peaks.of(scan) for scan in scans]
        outcome = self._update(scans, peaks) if len(self) else self._blank(scans, 0)
        exists = sigmoid(self._tracks.evidence + _PRIOR)
        for sense, own, shares in zip(self.senses, peaks, outcome.shares, strict=True):
            sense.clutter.learn(
                own, np.maximum(1 - np.einsum("k,kpj->pj", exists, shares), 0)[None]
            )
        outcome = self._give_birth(scans, peaks, outcome)
        mean, covariance = blend(*self._tracks[1:4])
        keep = self._survivors(mean, covariance)
        if not keep.all():
            self._tracks = _Tracks._make([part[keep] for part in self._tracks])
            parts = [part[keep] for part in outcome[:-1]], [one[keep] for one in outcome.shares]
            mean, covariance = mean[keep], covariance[keep]
            outcome = _Outcome._make([*parts[0], parts[1]])
        now, moving = self._tracks, self._tracks.chance[:, MOVING].copy()
        self._give_up_ways()
        pull = outcome.pull - (outcome.information @ mean[..., None])[..., 0]
        return Census(
            now.label,
            mean,
            covariance,
            moving,
            now.evidence,
            now.confirmed,
            now.activity,
            now.unsensed,
            *outcome._replace(pull=pull),
        )

    def _update(self, scans: Sequence[Scans], peaks: Sequence[Peaks]) -> _Outcome:
        old, dt = self._tracks, self.modes.dt
        mean, covariance, chance = self.modes.predict(*old[1:4], old.activity.max(1))
        point, spread = blend(mean, covariance, chance)
        presence = (sigmoid(old.evidence + _PRIOR)[:, None] * chance)[None]
        activity, noise = np.empty_like(old.activity), old.noise.copy()
        beliefs, found, log_ratio = (mean[None], covariance[None]), [], np.zeros_like(chance)
        for index, (sense, scan) in enumerate(zip(self.senses, scans, strict=True)):
            stream, now = sense.stream, (point[None], spread[None])
            active = stream.expected_activity(old.activity[:, index], dt)[None]
            fit = sense.probe.fit(scan, *beliefs, point[None])
            weight = weigh(self.weights, sense, scan, now, active, noise[None, :, index])
            weight = weight * fit.watched
            clutter = sense.clutter.density(peaks[index])
            shares, ratio, shown = sense.probe.associate(fit, weight, active, clutter, presence)
            odds = logit(active[0])[:, None]
            log_ratio += sense.credit * (np.logaddexp(0, odds + ratio[0]) - np.logaddexp(0, odds))
            found.append((fit, weight, shares, sigmoid(odds + ratio[0]), shown[0]))

        best = log_ratio.max(1, keepdims=True)
        posterior = chance * np.exp(log_ratio - best)
        total = posterior.sum(1, keepdims=True)
        gain = (np.log(total) + best)[:, 0]
        chance = np.maximum(posterior / total, SMALL)
        unsensed, claims = old.unsensed + dt, []
        used, merits = np.empty(noise.shape), np.empty(noise.shape)
        for index, (fit, weight, shares, active, shown) in enumerate(found):
            own, measured, hits = _claims(shares[0], chance)
            claims.append(own)
            activity[:, index] = on = (active * chance).sum(1)
            unsensed[np.minimum(measured, on) > SENSED, index] = 0
            used[:, index] = weight[0].sum(0) / np.maximum(fit.watched[0].sum(0), 1)
            merits[:, index] = peaks[index].merit(own.swapaxes(0, 1)[None], fit.watched)[0]
            rate = min(dt / TUNING_S, 0.5) / own.shape[1]
            noise[:, index] += rate * ((shown * chance).sum(1) - hits * noise[:, index])

        fits = [fit for fit, *_ in found]
        for again in (False, True):
            pull = self._restrained(point, mean, unsensed)
            for sense, fit, (_, weight, shares, *_) in zip(self.senses, fits, found, strict=True):
                pull.add(fit, weight * sense.novelty, shares)
            after = [part[0] for part in pull.update(*beliefs)]
            moved = (chance[..., None] * after[0]).sum(1)
            far = np.abs(moved - point)[:, : self.modes.dims].max() > _LINEAR * self.modes.reach
            if again or self.modes.period is not None or not far:
                break
            pairs = zip(self.senses, scans, strict=True)
            fits = [sense.probe.fit(scan, *beliefs, moved[None]) for sense, scan in pairs]

        # Neither one burst nor one dropout can settle the matter.
        limit = CONVINCING * dt / max(self.confirm_s, dt) * (1 + 1e-9)
        evidence = np.minimum(
            old.evidence + np.minimum(np.maximum(gain - _DOUBT * dt, -limit / 2), limit), _SUREST
        )
        confirmed = old.confirmed | (evidence >= CONVINCING)
        self._tracks = _Tracks._make(
            (old.label, *after, chance, evidence, confirmed, activity, noise, unsensed)
        )
        at_origin = pull.pull[0] + (pull.information[0] @ mean[..., None])[..., 0]
        information = (chance[..., None, None] * pull.information[0]).sum(1)
        return _Outcome(used, merits, information, (chance[..., None] * at_origin).sum(1), claims)

    def _restrained(self, point: np.ndarray, mean: np.ndarray, unsensed: np.ndarray) -> Pull:
        known = Pull.none((1, *mean.shape))
        if self.restraint is not None:
            information, pull = (part[:, None] for part in self.restraint(point, unsensed))
            known.information[0] = information
            known.pull[0] = pull + (information @ (point[:, None] - mean)[..., None])[..., 0]
        return known

    def _give_birth(
        self, scans: Sequence[Scans], peaks: Sequence[Peaks], outcome: _Outcome
    ) -> _Outcome:
        """One stream a step starts tracks, lest two start one each for the same target."""
        room = MAX_TRACKS - len(self)
        for index, (sense, scan) in enumerate(zip(self.senses, scans, strict=True)):
            if sense.start is None:
                continue
            free = _free(
                outcome.shares[index], peaks[index].leads[0], float(sense.stream.detection)
            )
            if room == 0 or free.max() < 0.5:
                continue
            mean, covariance = (part[:room] for part in sense.start(scan, free))
            if len(mean):
                newborn = self._newborn(mean, covariance, index)
                self._tracks = _Tracks(
                    *map(np.concatenate, zip(self._tracks, newborn, strict=True))
                )
                blank = self._blank(scans, len(mean))
                blank.weights[:, index] = 1
                parts = zip(outcome[:-1], blank[:-1], strict=True)
                shares = zip(outcome.shares, blank.shares, strict=True)
                return _Outcome._make([*map(np.concatenate, parts), [*map(np.concatenate, shares)]])
        return outcome

    def _newborn(self, mean: np.ndarray, covariance: np.ndarray, stream: int) -> _Tracks:
        count, own = len(mean), np.arange(len(self.senses)) == stream
        own = own[None].repeat(count, 0)
        self._born += count
        return _Tracks(
            np.arange(self._born - count, self._born),
            mean[:, None].repeat(2, 1),
            covariance[:, None].repeat(2, 1),
            np.full((count, 2), 0.5),
            np.zeros(count),
            np.zeros(count, bool),
            0.3 + 0.6 * own,
            np.ones(own.shape) * [sense.noise for sense in self.senses],
            np.where(own, 0, np.inf),
        )

    def _blank(self, scans: Sequence[Scans], count: int) -> _Outcome:
        size = self.modes.transition.shape[-1]
        return _Outcome(
            np.zeros((count, len(scans))),
            np.zeros((count, len(scans))),
            np.zeros((count, size, size)),
            np.zeros((count, size)),
            [np.zeros((count, *scan.values.shape[1:3])) for scan in scans],
        )

    def _give_up_ways(self) -> None:
        """A target that may have gone anywhere is either at its seat or no longer this track's."""
        tracks = self._tracks
        lost = self._spread(tracks.covariance[:, MOVING]) > self.modes.reach
        lost &= tracks.unsensed.min(1) > 0
        if lost.any():
            gone = tracks.chance[lost, MOVING] > 0.5
            tracks.evidence[lost] = np.where(gone, -np.inf, tracks.evidence[lost])
            for part in (tracks.mean, tracks.covariance):
                part[lost, MOVING] = part[lost, RESTING]
            moving = np.minimum(tracks.chance[lost, MOVING], _RESTLESS)
            tracks.chance[lost, RESTING], tracks.chance[lost, MOVING] = 1 - moving, moving

    def _spread(self, covariance: np.ndarray) -> np.ndarray:
        dims = self.modes.dims
        return np.sqrt(covariance[:, :dims, :dims].trace(0, 1, 2))

    def _survivors(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The tracks (K,) that have hope, and cannot be mistaken for a better one."""
        tracks, dims = self._tracks, self.modes.dims
        keep = tracks.evidence > _HOPELESS
        order = np.lexsort((tracks.label, -tracks.evidence.round(), ~tracks.confirmed))
        # Targets that cross differ in speed; a newborn's speed says nothing.
        sizes = dims * (1 + tracks.confirmed)
        drop_twins(keep, order, mean, covariance, sizes, self._periods, _ALIKE)
        return keep


@compiled
def _claims(shares: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`shares` (P, K, M, J) over the modes: (K, P, J), their highest scan (K,) and sum (K,)."""
    scans, tracks, modes, count = shares.shape
    claims, most, total = np.zeros((tracks, scans, count)), np.zeros(tracks), np.zeros(tracks)
    for k in range(tracks):
        for p in range(scans):
            hit = 0.0
            for m in range(modes):
                for j in range(count):
                    claims[k, p, j] += chance[k, m] * shares[p, k, m, j]
                    hit += chance[k, m] * shares[p, k, m, j]
            most[k], total[k] = max(most[k], hit), total[k] + hit
    return claims, most, total


@compiled
def _free(claims: np.ndarray, leads: np.ndarray, detection: float) -> np.ndarray:
    """The chance (P, J) that a peak `leads`, and that no track's `claims` (K, P, J) hold it."""
    free = np.zeros(leads.shape)
    for p in range(len(leads)):
        for j in range(leads.shape[1]):
            free[p, j] = leads[p, j]
    for k in range(len(claims)):
        # A track that fits only some of the scans may be borrowing another target's peaks.
        most = total = 0.0
        for p in range(len(leads)):
            most, total = max(most, claims[k, p].sum()), total + claims[k, p].sum()
        trust = min(total / len(leads) / (most + SMALL) / detection, 1.0) ** 2
        for p in range(len(leads)):
            for j in range(leads.shape[1]):
                free[p, j] *= 1 - trust * claims[k, p, j]
    return free
