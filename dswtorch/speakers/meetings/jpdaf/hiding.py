"""With hindsight, a face that vanishes inside a picture is the one that soon appears there.

Someone who turns away goes on walking, and one array loses their place within a second or so.
But between two known ends the way is short, and the voice says how it bends.
"""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.filters import steps
from dswtorch.filters.steps import Belief
from dswtorch.multitarget.jpdaf import associate, combined_update
from dswtorch.multitarget.streams import Scans, pair
from dswtorch.speakers.meetings.jpdaf.feeds import Setup
from dswtorch.speakers.meetings.jpdaf.life_cycle import SAME_WAY, Life, smoothed
from dswtorch.speakers.meetings.jpdaf.pixels import well_inside
from dswtorch.speakers.meetings.scene import Scene

_LONGEST = 3.0  # seconds out of sight
_STEADY = 0.2  # seconds for which the face must have been seen on either side
_GATE = 11.3  # on the squared distance from the prediction: 99 % in three dimensions
_SPEAKING = 0.7  # the prior chance of it, in each step
_ROUNDS = 3  # of associating the voices with the way found so far


def join_hidden(lives: list[Life], scene: Scene, setup: Setup) -> list[Life]:
    """`lives`, in which those of one person before and after hiding have become one."""
    steady = [life for life in lives if len(life.seen) * setup.dt >= _STEADY - 1e-9]
    ends = [life for life in steady if _well_inside(life, life.seen[-1], scene)]
    starts = [life for life in steady if _well_inside(life, life.seen[0], scene)]
    costs = torch.tensor([[_cost(a, b, setup) for b in starts] for a in ends])
    if not costs.numel():
        return lives
    links = [
        (ends[end], starts[start])
        for end, start in zip(*linear_sum_assignment(costs.clamp_max(_GATE)), strict=True)
        if costs[end, start] < _GATE
    ]
    # The latest first, so that each later part is whole when it is taken over.
    for earlier, later in sorted(links, key=lambda link: -link[1].seen[0]):
        lives = [life for life in lives if life is not later]
        hidden = range(earlier.seen[-1] + 1, later.seen[0])
        rivals = [life for life in steady if life is not earlier and life in lives]
        earlier.continue_as(later, _hidden_rows(earlier, later, hidden, rivals, setup))
    return [one for one in lives if not any(_is_voice_of(one, p, scene, setup) for p in lives)]


def _well_inside(life: Life, step: int, scene: Scene) -> bool:
    place = life.beliefs(step, step + 1).mean[:, :3].numpy()
    return any(well_inside(one.camera.project(place), one.camera) for one in scene.views.values())


def _is_voice_of(voice: Life, person: Life, scene: Scene, setup: Setup) -> bool:
    """Whether a track that was never seen mostly repeats `person` while that face was lost."""
    if voice.seen or not person.lost:
        return False
    during = [step for step in voice.sensed if any(step in lost for lost in person.lost)]
    if 2 * len(during) < len(voice.sensed):
        return False
    ways = []
    for life in (voice, person):
        places = smoothed(life.beliefs(life.born), setup).mean[torch.tensor(during) - life.born]
        x, y = (places[:, :2] - torch.tensor(scene.centre[:2])).T
        ways.append(torch.atan2(y, x))
    return bool(wrap(ways[0] - ways[1]).abs().median() < SAME_WAY)


def _cost(earlier: Life, later: Life, setup: Setup) -> float:
    """How unlikely it is, as a squared distance, that `earlier` has walked to `later`'s start."""
    last, first = earlier.seen[-1], later.seen[0]
    if not 0 < (first - last) * setup.dt <= _LONGEST:
        return torch.inf
    expected = _filter(earlier.beliefs(last, last + 1), first - last, setup, {}, None).gaussian()
    found = later.beliefs(first, first + 1).gaussian()
    apart = (found.mean[0] - expected.mean[-1])[:3]
    spread = (found.covariance[0] + expected.covariance[-1])[:3, :3]
    return (apart @ torch.linalg.solve(spread, apart)).item()


def _hidden_rows(
    earlier: Life, later: Life, hidden: range, rivals: list[Life], setup: Setup
) -> list[Tensor]:
    """The filter's rows for the steps `hidden`: an iterated smoother on the voices alone."""
    if not hidden:
        return []
    start = earlier.beliefs(hidden.start - 1, hidden.start)
    goal = Belief(*(part[:1] for part in smoothed(later.beliefs(hidden.stop), setup)))
    # All steps at once, as a batch.
    span = slice(hidden.start, hidden.stop)
    voices = {
        index: feed.scans.pick(0, span)
        for index, feed in enumerate(setup.feeds)
        if feed.stream.kind != "faces"
    }
    activity = start.mean.new_zeros(len(hidden), len(setup.feeds))
    filtered, shares = _filter(start, len(hidden), setup, {}, None), {}
    for _ in range(_ROUNDS if voices else 0):
        ahead = Belief(*map(torch.cat, zip(filtered, goal, strict=True)))
        way = Belief(*(part[:-1] for part in smoothed(ahead, setup)))
        everybody, speaking = _beside(way, hidden, rivals)
        for index, scans in voices.items():
            stream = setup.feeds[index].stream
            pairing = pair(stream, scans, everybody)
            claims, active = associate(stream, pairing, pairing.watched.double(), speaking)
            shares[index], activity[:, index] = (scans, claims[:, :, :1]), active[:, 0]
        filtered = _filter(start, len(hidden), setup, shares, way.mean)
    weights = torch.zeros_like(activity)
    weights[:, list(voices)] = 1
    return list(torch.cat([filtered.mean, filtered.root.flatten(1), activity, weights], -1))


def _beside(way: Belief, hidden: range, rivals: list[Life]) -> tuple[Belief, Tensor]:
    """`way` (T,) and the rivals as tracks (T, K), and the chance (T, K) that each speaks."""
    tracks, present = [way], [[True] * len(hidden)]
    for rival in rivals:
        first, last = rival.seen[0], rival.seen[-1]
        if first < hidden.stop and last >= hidden.start:
            nearest = torch.tensor(hidden).clamp(first, last) - first
            tracks.append(Belief(*(part[nearest] for part in rival.beliefs(first, last + 1))))
            present.append([first <= step <= last for step in hidden])
    beliefs = Belief(*(torch.stack(parts, 1) for parts in zip(*tracks, strict=True)))
    return beliefs, _SPEAKING * torch.tensor(present).T.double()


def _filter(
    start: Belief,
    length: int,
    setup: Setup,
    shares: dict[int, tuple[Scans, Tensor]],
    points: Tensor | None,
) -> Belief:
    """(T,) from `start` (1,), on each stream's scans (T,) and its `shares` (T, P, 1, J) of them.

    The sensors are linearised at `points` (T, Dx).
    """
    belief, history = Belief(start.mean[None], start.root[None]), []
    for step in range(length):
        belief = steps.predict(belief, setup.jpdaf.motion, belief.mean.new_tensor(setup.dt))
        if points is not None:
            now, pairings, claims = slice(step, step + 1), [], []
            for index, (scans, share) in shares.items():
                scan = scans.pick(now)
                pairings.append(pair(setup.feeds[index].stream, scan, belief, points[now, None]))
                claims.append(share[now])
            belief = combined_update(
                belief, pairings, [p.watched.double() for p in pairings], claims
            )
        history.append(belief)
    return Belief(*(torch.cat(parts)[:, 0] for parts in zip(*history, strict=True)))
