"""A whole recording at once: cut causal tracks into sure pieces, and associate again along paths.

Between the two, `identity.link` decides which pieces are one target's. A gap is then no special
case: the smoother draws the way through it, and whatever was measured near that way bends it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from dswtorch.multitarget.beliefs import from_neighbours
from dswtorch.multitarget.clutter import Peaks
from dswtorch.multitarget.inference import Pull, logit, sigmoid
from dswtorch.multitarget.modes import Modes
from dswtorch.multitarget.paths import Path
from dswtorch.multitarget.population import Census, Population
from dswtorch.multitarget.sensing import TUNING_S, Sense, Weights, weigh
from dswtorch.multitarget.streams import Scans

_CHUNK = 128  # steps that are associated at once


@dataclass
class _Piece:
    steps: list[int] = field(default_factory=list)
    rows: list[np.ndarray] = field(default_factory=list)  # a step's numbers, side by side
    signature: np.ndarray = field(default_factory=lambda: np.zeros(()))


def pieces(
    population: Population,
    scans: Sequence[Scans],
    sign: Callable[[int, Census], np.ndarray],
    pause: int,
) -> list[Path]:
    """The runs in which confirmed tracks were measured, with no pause of over `pause` steps.

    `scans` are (1, T), and `sign` gives what a step adds to the tracks' signatures (K, Z).
    """
    modes, found = population.modes, []
    open_pieces: dict[int, list[_Piece]] = {}
    confirmed: set[int] = set()

    def close(labels: set[int]) -> None:
        for label in sorted(labels):
            for piece in open_pieces.pop(label):
                lasted = (piece.steps[-1] - piece.steps[0] + 1) * modes.dt
                if label in confirmed and lasted >= population.confirm_s - 1e-9:
                    found.append(_path(piece, modes))

    for step in range(scans[0].values.shape[1]):
        now = population.step([one.at(step) for one in scans])
        signatures = sign(step, now)
        sensed = np.flatnonzero(now.unsensed.min(1) == 0)
        flat = now.information.reshape(-1, len(modes.usual) ** 2)
        rows = np.hstack([now.mean, now.pull, flat, now.moving[:, None], now.unsensed])[sensed]
        for row, label, signature in zip(
            rows, now.label[sensed].tolist(), signatures[sensed], strict=True
        ):
            own = open_pieces.setdefault(label, [])
            if not own or step - own[-1].steps[-1] > pause:
                own.append(_Piece())
            own[-1].steps.append(step)
            own[-1].rows.append(row)
            own[-1].signature = own[-1].signature + signature
        confirmed.update(now.label[now.confirmed].tolist())
        close(open_pieces.keys() - set(now.label.tolist()))
    close(set(open_pieces))
    return found


def _path(piece: _Piece, modes: Modes) -> Path:
    steps = np.array(piece.steps)
    size = len(modes.usual)
    widths = np.cumsum([size, size, size**2, 1])
    mean, pull, information, moving, unsensed = np.hsplit(np.array(piece.rows), widths)
    information, moving = information.reshape(-1, size, size), moving[:, 0]
    every = np.arange(steps[0], steps[-1] + 1)
    latest, measured = np.searchsorted(steps, every, "right") - 1, np.isin(every, steps)
    information = information[latest] * measured[:, None, None]
    pull = pull[latest] * measured[:, None] + (information @ mean[latest, :, None])[..., 0]
    # A newborn's mode is a guess, which its first moments put right.
    settled = min(len(steps) - 1, round(0.3 / modes.dt))
    moving[:settled] = moving[settled]
    sensed = (unsensed[latest] == 0) & measured[:, None]
    parts = mean[latest], information, information, pull, moving[latest]
    return Path(int(steps[0]), *parts, piece.signature, sensed).smoothed(modes)


class Account(NamedTuple):
    """What S streams did for a path of N steps. All are (N, S)."""

    activity: np.ndarray  # the probability of being active, given all steps
    hits: np.ndarray  # the probability of having been measured
    weights: np.ndarray
    merit: np.ndarray  # as in `clutter.merit`
    expected: np.ndarray  # the activity, given the other steps
    noise: np.ndarray  # the variance that the stream shows around that step, over its stated one


class Review(NamedTuple):
    paths: list[Path]
    accounts: list[Account]
    claimed: list[np.ndarray]  # (T, P, J) a stream: the probability that some path made it


def review(
    paths: Sequence[Path],
    modes: Modes,
    senses: Sequence[Sense],
    scans: Sequence[Scans],
    weights: Weights,
    rounds: int,
    restrain: Callable[[Path, Account], Path],
    admit: Callable[[Path], np.ndarray],
) -> Review:
    """Associate `scans` (1, T) with all `paths` and smooth them, in turn, for so many `rounds`.

    `restrain` adds to a path's information what is known besides the measurements, and `admit` says
    at which steps (N, S) a path may take each stream's measurements.
    """
    paths, accounts = list(paths), []
    claimed: list[np.ndarray] = []
    for path in paths:
        half = np.full((len(path.mean), len(senses)), 0.5)
        accounts.append(
            Account(half, half, half, half, half, 2 * half * [one.noise for one in senses])
        )
    admitted = np.concatenate([np.zeros((0, len(senses)), bool), *map(admit, paths)])
    for _ in range(rounds if paths else 0):
        rows = _Rows(paths)
        before = Account._make(map(np.concatenate, zip(*accounts, strict=True)))
        information, pull = np.zeros_like(rows.covariance), np.zeros_like(rows.mean)
        found, claimed = np.zeros((6, *before.hits.shape)), []
        for index, (sense, scan) in enumerate(zip(senses, scans, strict=True)):
            claimed.append(np.zeros(scan.values.shape[1:4]))
            for steps, own, within in rows.chunks():
                if not (there := within & admitted[own, index]).any():
                    continue
                beliefs = rows.mean[own], rows.covariance[own]
                known = before.expected[own, index], before.noise[own, index]
                more, shares, stats = _meet(
                    sense, scan.pick(0, steps), weights, beliefs, known, there
                )
                information[own[there]] += more.information[there][:, 0]
                pull[own[there]] += more.pull[there][:, 0]
                found[:, own[there], index] = stats[:, there]
                claimed[-1][steps] = shares
        pull += (information @ rows.mean[..., None])[..., 0]
        for index, span in enumerate(rows.slices):
            accounts[index] = _account(found[:, span], senses, modes.dt)
            path = replace(paths[index], information=information[span], pull=pull[span])
            paths[index] = restrain(path, accounts[index]).smoothed(modes)
    return Review(paths, accounts, claimed or [np.zeros(one.values.shape[1:4]) for one in scans])


class _Rows:
    """The rows of all paths, one after another."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.mean = np.concatenate([path.mean for path in paths])
        self.covariance = np.concatenate([path.covariance for path in paths])
        self.starts, self.stops = np.array([(path.start, path.stop) for path in paths]).T
        ends = np.cumsum(self.stops - self.starts)
        self.offsets = ends - self.stops
        self.slices = list(map(slice, self.offsets + self.starts, ends))

    def chunks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """B steps, the rows (B, K) of the paths that touch them, and whether each is there."""
        for first in range(self.starts.min(), self.stops.max(), _CHUNK):
            steps = np.arange(first, min(first + _CHUNK, self.stops.max()))[:, None]
            near = (self.starts <= steps[-1]) & (self.stops > first)
            if near.any():
                within = steps.clip(self.starts[near], self.stops[near] - 1)
                yield slice(first, first + len(steps)), within + self.offsets[near], within == steps


def _meet(
    sense: Sense,
    scans: Scans,
    weights: Weights,
    beliefs: tuple[np.ndarray, np.ndarray],
    known: tuple[np.ndarray, np.ndarray],
    there: np.ndarray,
) -> tuple[Pull, np.ndarray, np.ndarray]:
    """The pull (B, K, 1) of one stream, the claims (B, P, J) on it, and six numbers (6, B, K)."""
    (mean, covariance), (active, noise) = beliefs, known
    fit, peaks = (
        sense.probe.fit(scans, mean[:, :, None], covariance[:, :, None], mean),
        Peaks.of(scans),
    )
    weight = weigh(weights, sense, scans, beliefs, active, noise) * fit.watched
    clutter, presence = sense.clutter.density(peaks), 1.0 * there[..., None]
    shares, ratio, shown = sense.probe.associate(fit, weight, active, clutter, presence)
    shares *= there[:, None, :, None, None]
    hits, pull = shares.sum(-1)[..., 0], Pull.none((*there.shape, 1, mean.shape[-1]))
    pull.add(fit, weight * sense.novelty, shares)
    used = weight.sum(1) / np.maximum(fit.watched.sum(1), 1)
    worth = peaks.merit(shares[:, :, :, 0], fit.watched)
    stats = np.stack([ratio[..., 0], hits.max(1), used, worth, shown[..., 0], hits.sum(1)])
    return pull, shares.sum((2, 3)), stats


def _account(found: np.ndarray, senses: Sequence[Sense], dt: float) -> Account:
    """From `_meet`'s numbers (6, N, S) of one path."""
    log_ratio, hits, weights, worth, shown, count = found
    expected = np.ones_like(hits)
    for index, sense in enumerate(senses):
        onset, stay = sense.stream.expected_activity(np.array([0.0, 1.0]), dt)
        expected[:, index] = from_neighbours(np.exp(log_ratio[:, index].clip(-30, 30)), onset, stay)
    activity = sigmoid(logit(expected) + log_ratio)
    window = 2 * round(TUNING_S / dt) + 1
    shown, count = (uniform_filter1d(part, window, 0, mode="constant") for part in (shown, count))
    noise = (shown + 0.1 * np.array([sense.noise for sense in senses])) / (count + 0.1)
    return Account(activity, np.minimum(hits, activity), weights, worth, expected, noise)
