"""Tracks are born, confirmed, merged and ended."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.filters.steps import Belief
from dswtorch.multitarget.feeds import Feed
from dswtorch.multitarget.jpdaf import DSWJPDAF, Weigher
from dswtorch.multitarget.settings import Settings

MAX_TRACKS = 40  # alive at once; clutter cannot make a step slower than this allows
_SENSED = 0.5  # the activity from which a step counts as support
_TRIAL_PATIENCE = 0.15  # seconds for which an unconfirmed track may go unsensed
_ALIKE = 0.5  # the Bhattacharyya distance below which two tracks are one
_ALIKE_FOR = 0.2  # seconds


@dataclass(eq=False)
class Life:
    """One track's history. Steps are counted from the start of the scene."""

    born: int
    sensed: list[int] = field(default_factory=list)  # the steps at which it was heard or seen
    confirmed: int | None = None
    twin_steps: int = 0  # for how long it has been like an older track
    rows: list[Tensor] = field(default_factory=list)  # mean, root, activity, weights: flattened


@torch.no_grad()
def follow(
    jpdaf: DSWJPDAF, feeds: Mapping[str, Feed], weigher: Weigher, dt: float, settings: Settings
) -> list[Life]:
    """Every confirmed track of a scene, in order of birth."""
    size, streams = jpdaf.motion.size, len(feeds)
    belief = Belief(torch.zeros(0, size).double(), torch.zeros(0, size, size).double())
    activity = torch.zeros(0, streams).double()
    alive: list[Life] = []
    confirmed: list[Life] = []
    anything = sum(feed.scans.values[0].isfinite().flatten(1).any(1) for feed in feeds.values())

    for step, measured in enumerate(torch.as_tensor(anything).tolist()):
        if not (alive or measured):
            continue
        scans = [feed.scans.at(step) for feed in feeds.values()]
        free = [scan.values[0].isfinite().all(-1).double() for scan in scans]
        weights, sensed = torch.zeros_like(activity), activity[:, 0]
        if alive:
            batch = Belief(belief.mean[None], belief.root[None])
            found = jpdaf.step(batch, activity[None], scans, weigher, dt)
            belief = Belief(found.belief.mean[0], found.belief.root[0])
            activity, weights = found.activity[0], found.weights[0]
            free = [f - a[0].sum(1) for f, a in zip(free, found.associations, strict=True)]
            hits = torch.stack([a[0].sum(-1).amax(0) for a in found.associations], -1)
            sensed = torch.minimum(activity, hits).amax(-1)

        # One stream a step starts tracks, lest two of them start one each for the same person.
        for index, feed in enumerate(feeds.values()):
            if len(alive) >= MAX_TRACKS or free[index].max() < _SENSED:
                continue
            mean, root = (
                part[: MAX_TRACKS - len(alive)] for part in feed.start(scans[index], free[index])
            )
            if len(mean):
                own = torch.eye(streams).double()[index].expand(len(mean), -1)
                belief = Belief(torch.cat([belief.mean, mean]), torch.cat([belief.root, root]))
                activity, weights = (
                    torch.cat([activity, 0.3 + 0.6 * own]),
                    torch.cat([weights, own]),
                )
                sensed = torch.cat([sensed, own[:, index]])
                alive += [Life(step) for _ in mean]
                break

        rows = torch.cat([belief.mean, belief.root.flatten(1), activity, weights], -1)
        for life, row, share in zip(alive, rows, sensed.tolist(), strict=True):
            life.rows.append(row)
            if share > _SENSED:
                life.sensed.append(step)
            if life.confirmed is None and len(life.sensed) * dt >= settings.confirm_s - 1e-9:
                life.confirmed = step
                confirmed.append(life)
        twins = _twins(belief, jpdaf.motion.dims)
        keep = [_lives_on(*one, step, dt, settings) for one in zip(alive, twins, strict=True)]
        if not all(keep):
            alive = [life for life, kept in zip(alive, keep, strict=True) if kept]
            belief, activity = Belief(belief.mean[keep], belief.root[keep]), activity[keep]
    return confirmed


def _lives_on(life: Life, has_twin: bool, step: int, dt: float, settings: Settings) -> bool:
    """A track ends when no stream has sensed it for a while, or merges into an older twin."""
    life.twin_steps = life.twin_steps + 1 if has_twin else 0
    if has_twin and (life.confirmed is None or life.twin_steps * dt >= _ALIKE_FOR):
        return False
    patience = max(_TRIAL_PATIENCE, dt) if life.confirmed is None else settings.patience_s
    return (step - life.sensed[-1]) * dt <= patience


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
