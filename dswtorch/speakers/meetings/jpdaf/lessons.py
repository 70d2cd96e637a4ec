"""What the reliability network learns from: windows of rendered meetings, and their loss."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.filters.gaussian import Gaussian
from dswtorch.models.motion import LinearMotion
from dswtorch.multitarget.jpdaf import DSWJPDAF, Weigher
from dswtorch.multitarget.modes import MOVING
from dswtorch.multitarget.streams import Scans
from dswtorch.speakers.meetings import speaker_models as models
from dswtorch.speakers.meetings.jpdaf.feeds import feeds_of
from dswtorch.speakers.meetings.jpdaf.setup import set_up
from dswtorch.speakers.meetings.rendering import Meeting
from dswtorch.speakers.meetings.scene import AUDIO_STEP, Scene

_METRES, _RADIANS = 0.15, math.radians(4)  # errors beyond these count less and less
_ACTIVITY_SHARE = 1.0  # of the loss, for telling who speaks


class Lesson(NamedTuple):
    """N meetings as one set of sensors has them."""

    jpdaf: DSWJPDAF
    scans: dict[str, Scans]  # (N, T)
    places: Tensor  # (N, T, K, D): positions, or azimuths with D = 1
    speaking: Tensor  # (N, T, K)


class Windows(NamedTuple):
    """B stretches of a lesson."""

    scans: dict[str, Scans]  # (B, T)
    prior: Gaussian  # (B, K + 1)
    places: Tensor  # (B, T, K, D)
    speaking: Tensor  # (B, T, K)


def make_lesson(
    meetings: Sequence[Meeting], sensors: Callable[[Scene], Scene], in_room: bool
) -> Lesson:
    """Stack equally long `meetings`, of whose scenes `sensors` keeps a part."""
    scenes = [sensors(meeting.scene) for meeting in meetings]
    setup = set_up(scenes[0], AUDIO_STEP)
    transition, noise = (
        torch.tensor(part[MOVING]) for part in (setup.modes.transition, setup.modes.noise)
    )
    motion = LinearMotion(transition, noise, dims=setup.modes.dims)
    jpdaf = DSWJPDAF(motion, {name: sense.stream for name, sense in setup.senses.items()})
    feeds = [feeds_of(scene, meetings[0].script.times, AUDIO_STEP, in_room) for scene in scenes]
    scans = {
        name: _stack([own[index].scans for own in feeds]) for index, name in enumerate(jpdaf.names)
    }
    places, speaking = [], []
    for scene, story in meetings:
        place = np.stack([talker.position(story.times) for talker in story.talkers], 1)
        offset = place - scene.directions["array1"].origin
        places.append(
            place if in_room else np.unwrap(np.arctan2(offset[..., 1:2], offset[..., :1]), axis=0)
        )
        speaking.append(np.stack([talker.speaking(story.times) for talker in story.talkers], 1))
    return Lesson(
        jpdaf, scans, torch.tensor(np.array(places)), torch.tensor(np.array(speaking)).double()
    )


def make_lessons(meetings: Sequence[Meeting]) -> list[Lesson]:
    """From delays alone, from one array's azimuths alone, and from these with faces."""
    tables = [meeting for meeting in meetings if len(meeting.scene.directions) == 2]

    def one_array(scene: Scene) -> Scene:
        return replace(scene, delays=None, directions={"audio": scene.directions["array1"]})

    return [
        make_lesson(meetings, lambda scene: replace(scene, views={}), in_room=True),
        make_lesson(tables, lambda scene: replace(one_array(scene), views={}), in_room=False),
        make_lesson(tables, one_array, in_room=True),
    ]


def draw_windows(lesson: Lesson, batch: int, window: int) -> Windows:
    """Random windows, with tracks that start near the people, and one more where nobody is."""
    meetings, length, _, dims = lesson.places.shape
    which = torch.randint(meetings, (batch, 1))
    steps = torch.randint(1, length - window + 1, (batch, 1)) + torch.arange(window)
    scans = {name: one.pick(which, steps) for name, one in lesson.scans.items()}
    if dims == 1:  # a table of azimuths need not have scores
        (name, one), unknown = next(iter(scans.items())), torch.rand(batch, 1, 1, 1) < 0.4
        scans[name] = one._replace(scores=one.scores.masked_fill(unknown, torch.nan))  # type: ignore[union-attr]
    places, before = lesson.places[which, steps], lesson.places[which, steps - 1][:, 0]
    prior = _prior(before, places[:, 0], _RADIANS if dims == 1 else _METRES)
    return Windows(scans, prior, places, lesson.speaking[which, steps])


def window_loss(jpdaf: DSWJPDAF, windows: Windows, weigher: Weigher) -> Tensor:
    """How far the tracks stray, and how badly they tell who speaks."""
    scans, prior, places, speaking = windows
    dims = places.shape[-1]
    scale = _RADIANS if dims == 1 else _METRES
    activity = places.new_full((*prior.mean.shape[:2], len(scans)), 0.5)
    tracks = jpdaf(scans, weigher, prior, AUDIO_STEP, activity)

    error = tracks.mean[:, :, :-1, :dims] - places
    misfit = ((wrap(error) if dims == 1 else error[..., :2]) / scale).square().sum(-1).log1p()
    # Where nothing senses a person, no weight could have helped.
    counts = speaking if len(scans) == 1 else torch.ones_like(speaking)
    heard = tracks.activity[..., -1] * 0.98 + 0.01
    confusion = torch.nn.functional.binary_cross_entropy(
        heard, torch.nn.functional.pad(speaking, (0, 1))
    )
    return (misfit * counts).sum() / counts.sum().clamp_min(1) + _ACTIVITY_SHARE * confusion


def _prior(before: Tensor, now: Tensor, scale: float) -> Gaussian:
    """Beliefs near people who move from `before` to `now` (B, K, D), and one at a random place."""
    dims = now.shape[-1]
    stray = now[:, :1].roll(1, 0) + torch.randn_like(now[:, :1]) * 3 * scale
    mean = torch.cat([before, (now - before) / AUDIO_STEP], -1)
    mean = torch.cat([mean, torch.cat([stray, 0 * stray], -1)], 1)
    deviation = [scale] * dims + [2 * scale] * dims
    if dims == 3:
        mean = torch.nn.functional.pad(mean, (0, 1))
        deviation.append(models.FACE_HEIGHT_SPREAD)
    root = mean.new_tensor(deviation)
    return Gaussian(
        mean + root * torch.randn_like(mean), root.square().diag().expand(*mean.shape, -1)
    )


def _stack(scans: Sequence[Scans]) -> Scans:
    """Join scans (1, T) along the batch, padding them to the most measurements."""
    most, pad = max(one.values.shape[3] for one in scans), torch.nn.functional.pad
    padded = []
    for values, geometry, scores, taken in scans:
        more = most - values.shape[3]
        scores = None if scores is None else pad(scores, (0, more), value=torch.nan)
        taken = torch.ones(values.shape[:3], dtype=torch.bool) if taken is None else taken
        padded.append((pad(values, (0, 0, 0, more), value=torch.nan), geometry, scores, taken))
    parts = zip(*padded, strict=True)
    return Scans(*(None if part[0] is None else torch.cat(part) for part in parts))  # type: ignore[arg-type]
