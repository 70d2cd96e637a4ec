"""Tracks are born, confirmed, merged and ended."""

from dataclasses import dataclass, field
from itertools import compress

import torch
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.filters import steps
from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.smoother import smooth
from dswtorch.filters.steps import Belief
from dswtorch.multitarget.jpdaf import Weigher
from dswtorch.multitarget.streams import Scans
from dswtorch.speakers.meetings.jpdaf.feeds import Setup
from dswtorch.speakers.meetings.jpdaf.settings import Settings

MAX_TRACKS = 40  # alive at once, which bounds what clutter can cost
_SENSED = 0.5  # the probability from which a track counts as heard or seen
_TRIAL_PATIENCE = 0.15  # seconds for which an unconfirmed track may go unsensed
_LOST = 0.25  # radians: a track that only has an azimuth ends with a larger deviation
_ALIKE = 0.5  # the Bhattacharyya distance below which two tracks are one
_ALIKE_FOR = 0.2  # seconds
SAME_WAY = 0.14  # radians between a voice and a face that are one person's
_TETHER_AFTER = 0.6  # seconds out of sight
_TETHER_RATE = 10.0  # the tether's weight a second


@dataclass(eq=False)
class Life:
    """One track's history. Steps are counted from the start of the scene."""

    born: int
    size: int  # of the state
    confirmed: int | None = None
    sensed: list[int] = field(default_factory=list)  # the steps at which it was heard or seen
    seen: list[int] = field(default_factory=list)
    lost: list[range] = field(default_factory=list)  # the steps between tracks that it joins
    twin_steps: int = 0  # for how long it has been like an older track
    rows: list[Tensor] = field(default_factory=list)  # mean, root, activity and weights, flattened

    def beliefs(self, start: int, stop: int | None = None) -> Belief:
        """What the filter believed, (T,), from step `start` up to `stop` or the track's end."""
        rows = torch.stack(self.rows[start - self.born : stop and stop - self.born])
        mean, root = rows[:, : self.size], rows[:, self.size : self.size * (self.size + 1)]
        return Belief(mean, root.unflatten(1, (self.size, self.size)))

    def continue_as(self, later: "Life", between: list[Tensor]) -> None:
        """After the last sighting, go on with the rows `between`, and then with `later`'s."""
        last, first = self.seen[-1], later.seen[0]
        self.rows = self.rows[: last + 1 - self.born] + between + later.rows[first - later.born :]
        self.sensed = [step for step in self.sensed if step <= last]
        self.sensed += [step for step in later.sensed if step >= first]
        self.lost = [*self.lost, range(last + 1, first), *later.lost]
        self.seen, self.twin_steps = self.seen + later.seen, later.twin_steps


def smoothed(filtered: Belief, setup: Setup) -> Belief:
    """One track's beliefs (T,), each given all of them."""
    own = Belief(filtered.mean[None], filtered.root[None]).gaussian()
    dt = own.mean.new_full(own.mean.shape[:2], setup.dt)
    mean, covariance = smooth(own, setup.jpdaf.motion, dt > 0, dt, None, None)
    return Belief.of(Gaussian(mean[0], covariance[0]))


@torch.no_grad()
def follow(setup: Setup, weigher: Weigher, settings: Settings) -> list[Life]:
    """Every confirmed track of a scene."""
    population = _Population(setup, weigher, settings)
    measured = [feed.scans.values[0].isfinite().flatten(1).any(1) for feed in setup.feeds]
    for step, anything in enumerate(torch.stack(measured).any(0).tolist()):
        if anything or population.alive:
            population.advance(step)
    return population.confirmed


class _Population:
    """The K living tracks, oldest first."""

    def __init__(self, setup: Setup, weigher: Weigher, settings: Settings) -> None:
        self.setup, self.weigher, self.settings = setup, weigher, settings
        self.alive: list[Life] = []
        self.confirmed: list[Life] = []
        size, nothing = setup.jpdaf.motion.size, torch.zeros(0, dtype=torch.float64)
        self.belief = Belief(nothing.view(0, size), nothing.view(0, size, size))
        # (K, M) each; `sensed` is the probability that the stream has just measured the track.
        self.activity = self.weights = self.sensed = nothing.view(0, len(setup.feeds))

    def advance(self, step: int) -> None:
        scans = [feed.scans.at(step) for feed in self.setup.feeds]
        free = [scan.values[0].isfinite().all(-1).double() for scan in scans]
        if self.alive:
            claims = self._update(scans)
            free = [exists - claimed for exists, claimed in zip(free, claims, strict=True)]
            self._tether(step)
        self._give_birth(step, scans, free)
        self._record(step)
        self._end(step)

    def _update(self, scans: list[Scans]) -> list[Tensor]:
        """Run the filter, and give the probabilities (P, J) that a track made each measurement."""
        batch = Belief(self.belief.mean[None], self.belief.root[None])
        found = self.setup.jpdaf.step(
            batch, self.activity[None], scans, self.weigher, self.setup.dt
        )
        self.belief = Belief(found.belief.mean[0], found.belief.root[0])
        self.activity, self.weights = found.activity[0], found.weights[0]
        hits = [association[0].sum(-1).amax(0) for association in found.associations]
        self.sensed = torch.stack(hits, -1).minimum(self.activity)
        return [association[0].sum(1) for association in found.associations]

    def _tether(self, step: int) -> None:
        """Draw tracks out of sight to a likely range, which azimuths alone would let collapse."""
        dt, tether = self.setup.dt, self.setup.tether
        unseen = [not one.seen or (step - one.seen[-1]) * dt > _TETHER_AFTER for one in self.alive]
        if tether is not None and any(unseen):
            mean = self.belief.mean
            innovation = steps.innovate(tether, mean, mean.new_tensor([tether.likely]))
            weights = mean.new_tensor(unseen)[:, None] * _TETHER_RATE * dt
            self.belief = steps.update(self.belief, [innovation], weights)[0]

    def _give_birth(self, step: int, scans: list[Scans], free: list[Tensor]) -> None:
        """One stream a step starts tracks, lest two start one each for the same person."""
        room = MAX_TRACKS - len(self.alive)
        for index, feed in enumerate(self.setup.feeds):
            if room == 0 or free[index].max() < _SENSED:
                continue
            mean, root = (part[:room] for part in feed.start(scans[index], free[index]))
            if len(mean):
                own = torch.eye(len(scans)).to(mean)[index].expand(len(mean), -1)
                self.belief = Belief(*map(torch.cat, zip(self.belief, (mean, root), strict=True)))
                self.activity = torch.cat([self.activity, 0.3 + 0.6 * own])
                self.weights = torch.cat([self.weights, own])
                self.sensed = torch.cat([self.sensed, own])
                self.alive += [Life(step, mean.shape[1]) for _ in mean]
                return

    def _record(self, step: int) -> None:
        mean, root = self.belief
        rows = torch.cat([mean, root.flatten(1), self.activity, self.weights], -1)
        cameras = [stream.kind == "faces" for stream in self.setup.jpdaf.streams]
        for life, row, sensed in zip(
            self.alive, rows, (self.sensed > _SENSED).tolist(), strict=True
        ):
            life.rows.append(row)
            if any(sensed):
                life.sensed.append(step)
            if any(compress(sensed, cameras)):
                life.seen.append(step)
            support = len(life.sensed) * self.setup.dt
            if life.confirmed is None and support >= self.settings.confirm_s - 1e-9:
                life.confirmed = step
                self.confirmed.append(life)

    def _voices_of_faces(self, step: int) -> list[bool]:
        """Whether each track is a mere voice that one array cannot tell from a face in sight."""
        if self.setup.tether is None:
            return [False] * len(self.alive)
        offset = self.belief.mean[:, :2] - self.setup.tether.centre
        azimuth = torch.atan2(offset[:, 1], offset[:, 0])
        in_sight = [life.seen[-1:] == [step] for life in self.alive]
        near = (wrap(azimuth[:, None] - azimuth[in_sight]).abs() < SAME_WAY).any(1).tolist()
        return [close and not life.seen for close, life in zip(near, self.alive, strict=True)]

    def _end(self, step: int) -> None:
        """A track ends when no stream has sensed it for a while, or merges into an older twin."""
        dt, dims, keep = self.setup.dt, self.setup.jpdaf.motion.dims, []
        vague = (self.belief.root[:, 0].norm(dim=-1) > _LOST).tolist()
        twins = map(max, _twins(self.belief, dims), self._voices_of_faces(step))
        for life, has_twin, lost in zip(self.alive, twins, vague, strict=True):
            on_trial = life.confirmed is None
            life.twin_steps = life.twin_steps + 1 if has_twin else 0
            merged = has_twin and (on_trial or life.twin_steps * dt >= _ALIKE_FOR)
            patience = max(_TRIAL_PATIENCE, dt) if on_trial else self.settings.patience_s
            overdue = (step - life.sensed[-1]) * dt > patience
            keep.append(not (merged or overdue or (lost and dims == 1)))
        if not all(keep):
            self.alive = list(compress(self.alive, keep))
            self.belief = Belief(self.belief.mean[keep], self.belief.root[keep])
            self.activity, self.weights = self.activity[keep], self.weights[keep]
            self.sensed = self.sensed[keep]


def _twins(belief: Belief, dims: int) -> list[bool]:
    """Whether each track's belief about its position can hardly be told from an older track's."""
    if len(belief.mean) < 2:
        return [False] * len(belief.mean)
    covariance = belief.root[:, :dims] @ belief.root[:, :dims].mT
    gap = belief.mean[:, None, :dims] - belief.mean[:, :dims]
    gap = wrap(gap) if dims == 1 else gap
    both = (covariance[:, None] + covariance) / 2
    log_volumes = both.logdet()
    own = log_volumes.diagonal()
    distance = (gap * torch.linalg.solve(both, gap[..., None])[..., 0]).sum(-1) / 8
    distance = distance + log_volumes / 2 - (own[:, None] + own) / 4
    return (distance < _ALIKE).tril(-1).any(1).tolist()
