"""Train the reliability network through the association, on rendered meetings.

python -m dswtorch.multitarget.learning weights.pt
"""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dswtorch.angles import wrap
from dswtorch.errors import InputError
from dswtorch.files import refuse_existing
from dswtorch.filters.gaussian import Gaussian
from dswtorch.multitarget.jpdaf import DSWJPDAF, Weigher
from dswtorch.multitarget.streams import Scans
from dswtorch.speakers.meetings import speaker_models as models
from dswtorch.speakers.meetings.jpdaf.feeds import set_up
from dswtorch.speakers.meetings.jpdaf.reliability import ReliabilityNetwork
from dswtorch.speakers.meetings.rendering import Meeting, render_meeting
from dswtorch.speakers.meetings.scene import AUDIO_STEP, Scene

WINDOW = 40  # steps
_BATCH = 24
_METRES, _RADIANS = 0.15, math.radians(4)  # errors beyond these count less and less
_ACTIVITY_SHARE = 1.0  # of the loss, for telling who speaks


class Lesson(NamedTuple):
    """N meetings as one set of sensors has them."""

    jpdaf: DSWJPDAF
    scans: dict[str, Scans]  # (N, T)
    places: Tensor  # (N, T, K, D): positions, or azimuths with D = 1
    speaking: Tensor  # (N, T, K)


def make_lesson(
    meetings: Sequence[Meeting], sensors: Callable[[Scene], Scene], in_room: bool
) -> Lesson:
    """Stack equally long `meetings`, of whose scenes `sensors` keeps a part."""
    setups = [set_up(sensors(meeting.scene), times=meeting.script.times) for meeting in meetings]
    jpdaf = setups[0].jpdaf
    jpdaf.iterations = 1
    scans = {
        name: _stack([setup.feeds[index].scans for setup in setups])
        for index, name in enumerate(jpdaf.names)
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


def window_loss(lesson: Lesson, weigher: Weigher, batch: int = _BATCH) -> Tensor:
    """How far tracks that start near the people stray, and how badly they tell who speaks.

    One more track starts where nobody is, and should stay silent.
    """
    meetings, length, _, dims = lesson.places.shape
    which = torch.randint(meetings, (batch, 1))
    steps = torch.randint(1, length - WINDOW + 1, (batch, 1)) + torch.arange(WINDOW)
    scans = {name: one.pick(which, steps) for name, one in lesson.scans.items()}
    if dims == 1:  # a table of azimuths need not have scores
        (name, one), unknown = next(iter(scans.items())), torch.rand(batch, 1, 1, 1) < 0.4
        scans[name] = one._replace(scores=one.scores.masked_fill(unknown, torch.nan))  # type: ignore[union-attr]
    places, speaking = lesson.places[which, steps], lesson.speaking[which, steps]
    scale = _RADIANS if dims == 1 else _METRES
    prior = _prior(lesson.places[which, steps - 1][:, 0], places[:, 0], scale)
    activity = places.new_full((*prior.mean.shape[:2], len(scans)), 0.5)
    tracks = lesson.jpdaf(scans, weigher, prior, AUDIO_STEP, activity)

    error = tracks.mean[:, :, :-1, :dims] - places
    misfit = ((wrap(error) if dims == 1 else error[..., :2]) / scale).square().sum(-1).log1p()
    # Where nothing senses a person, no weight could have helped.
    counts = speaking if len(scans) == 1 else torch.ones_like(speaking)
    heard = tracks.activity[..., -1] * 0.98 + 0.01
    confusion = torch.nn.functional.binary_cross_entropy(
        heard, torch.nn.functional.pad(speaking, (0, 1))
    )
    return (misfit * counts).sum() / counts.sum().clamp_min(1) + _ACTIVITY_SHARE * confusion


def train(meetings: Sequence[Meeting], steps: int, seed: int = 0) -> ReliabilityNetwork:
    """Learn from delays alone, from one array's azimuths alone, and from these with faces."""
    torch.manual_seed(seed)
    tables = [meeting for meeting in meetings if len(meeting.scene.directions) == 2]

    def one_array(scene: Scene) -> Scene:
        return replace(scene, delays=None, directions={"audio": scene.directions["array1"]})

    lessons = (
        make_lesson(meetings, lambda scene: replace(scene, views={}), in_room=True),
        make_lesson(tables, lambda scene: replace(one_array(scene), views={}), in_room=False),
        make_lesson(tables, one_array, in_room=True),
    )
    network = ReliabilityNetwork()
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 0.02, total_steps=steps + 1, pct_start=0.1
    )
    for _ in (progress := tqdm(range(steps), "training", disable=None)):
        optimizer.zero_grad()
        losses = torch.stack([window_loss(lesson, network) for lesson in lessons])
        losses.sum().backward()
        for judge in network.judges.values():
            torch.nn.utils.clip_grad_norm_(judge.parameters(), 0.3, error_if_nonfinite=True)
        optimizer.step()
        schedule.step()
        progress.set_postfix(loss=f"{losses.sum():.3f}")
    return network


def _prior(before: Tensor, now: Tensor, scale: float) -> Gaussian:
    """Beliefs near people who move from `before` to `now` (B, K, D), and one at a random place."""
    dims = now.shape[-1]
    stray = now[:, :1].roll(1, 0) + torch.randn_like(now[:, :1]) * 3 * scale
    mean = torch.cat([before, (now - before) / AUDIO_STEP], -1)
    mean = torch.cat([mean, torch.cat([stray, 0 * stray], -1)], 1)
    deviation = [scale] * dims + [2 * scale] * dims
    if dims == 3:
        mean = torch.nn.functional.pad(mean, (0, 1), value=math.log(models.FACE_HEIGHT))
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


def main() -> None:
    parser = argparse.ArgumentParser(description="Train the weights of tracker=jpdaf.")
    parser.add_argument("output", help="the file to write")
    parser.add_argument("--meetings", type=int, default=32, help="seeds 0, 1, ... are rendered")
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--overwrite", action="store_true")
    options = parser.parse_args()
    if min(options.meetings, options.steps) < 1:
        parser.error("--meetings and --steps must be at least 1")
    try:
        refuse_existing(options.output, options.overwrite)
    except InputError as error:
        parser.error(str(error).replace("overwrite=true", "--overwrite"))
    seeds = tqdm(range(options.meetings), "rendering", disable=None)
    train([render_meeting(seed) for seed in seeds], options.steps).save(options.output)


if __name__ == "__main__":
    main()
