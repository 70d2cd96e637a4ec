"""A scene as the JPDAF reads it: scans on even steps, and how each stream starts a track."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.filters.steps import Belief
from dswtorch.multitarget.jpdaf import DSWJPDAF
from dswtorch.multitarget.streams import Scans, Stream
from dswtorch.speakers.meetings import speaker_models as models
from dswtorch.speakers.meetings.jpdaf import births
from dswtorch.speakers.meetings.scene import Delays, Directions, Scene, View

_MAX_SCANS = 4  # of one array's azimuths in a step
_MAX_MEASUREMENTS = 32  # in a scan; those with the highest scores are kept


class Feed(NamedTuple):
    """One stream of a scene."""

    stream: Stream
    scans: Scans  # (1, T)
    # One step's scans (1,), and how far each measurement (P, J) is free, to beliefs (N,).
    start: Callable[[Scans, Tensor], Belief]


class Setup(NamedTuple):
    """All that is needed to track a scene."""

    jpdaf: DSWJPDAF
    feeds: list[Feed]  # in the order of its streams
    dt: float
    tether: models.Tether | None


def in_room(scene: Scene) -> bool:
    """Whether the scene can place a speaker, and not only give a direction."""
    return bool(scene.views) or scene.delays is not None or len(scene.directions) > 1


def set_up(scene: Scene, agility: float = 1.0, times: np.ndarray | None = None) -> Setup:
    """The filter and its feeds for `scene`, at its own steps or at `times`.

    `agility` scales the speeds that people have.
    """
    times = scene.times if times is None else times
    step, room = scene.step, in_room(scene)
    usual = models.WALKING_SPEED if scene.views else models.SEATED_SPEED
    speeds = tuple(agility * speed for speed in (usual if room else (models.TURNING_SPEED,)))
    feeds = {name: _face_feed(view, times, step, speeds) for name, view in scene.views.items()}
    if scene.delays is not None:
        voices = {"audio": _delay_feed(scene.delays, scene.rig.speed_of_sound, times, step, speeds)}
    else:
        voices = {
            name: _direction_feed(heard, room, times, step, speeds)
            for name, heard in scene.directions.items()
        }
    if shared := feeds.keys() & voices.keys():
        raise InputError(f"{scene.source}: a camera may not be named '{shared.pop()}'")
    feeds |= voices
    motion = models.wandering(speeds, step, constants=int(room))
    jpdaf = DSWJPDAF(motion, {name: feed.stream for name, feed in feeds.items()}, 2 if room else 1)
    one_array = room and scene.delays is None and len(scene.directions) == 1
    return Setup(
        jpdaf, list(feeds.values()), step, models.Tether(scene.centre) if one_array else None
    )


def _face_feed(view: View, times: np.ndarray, step: float, speeds: tuple[float, ...]) -> Feed:
    camera = view.camera

    def flatten(pixels: np.ndarray) -> np.ndarray:
        return camera.to_camera(camera.back_project(pixels))[:, :2]

    left, top, right, bottom = view.boxes.T
    middle = (left + right) / 2
    height = np.linalg.norm(flatten(np.c_[middle, bottom]) - flatten(np.c_[middle, top]), axis=1)
    values = np.c_[flatten(view.mouths), np.log(height)]
    # Of two frames in one step, a scan holds the later.
    frame_steps = _steps(view.frame_times, times, step)
    shown = np.full(len(times), -np.inf)
    shown[frame_steps] = view.frame_times
    index = _steps(view.time, times, step)
    kept = view.time > shown[index] - step / 2
    scans = _pad(index[kept], values[kept], view.score[kept], (len(times), 1))
    edges = flatten(np.array([[0.0, 0.0], camera.size]))
    scans = scans._replace(
        geometry=_fixed(np.r_[camera.world_to_camera.ravel(), edges.ravel()], scans),
        scores=None,  # each detector has its own scale, so a network could not read them
        taken=torch.from_numpy(np.isfinite(shown))[None, :, None],
    )
    return Feed(models.FaceStream(), scans, partial(births.from_faces, speeds=speeds))


def _direction_feed(
    heard: Directions, room: bool, times: np.ndarray, step: float, speeds: tuple[float, ...]
) -> Feed:
    gaps = np.diff(np.unique(heard.time))
    period = np.median(gaps) if len(gaps) else step
    count = int(np.clip(round(step / period), 1, _MAX_SCANS))
    index = _steps(heard.time, times, step)
    part = np.clip((heard.time - times[index]) / step + 0.5 + 1e-6, 0, 1 - 1e-6) * count
    slots = index * count + part.astype(int)
    scans = _pad(slots, heard.azimuth[:, None], heard.score, (len(times), count))
    if period > 1.5 * step:  # a slow array has not missed anybody between its frames
        scans = scans._replace(taken=scans.values.isfinite().any(-1).any(-1))
    if room:
        scans = scans._replace(geometry=_fixed(heard.origin, scans))
    return Feed(models.DirectionStream(room), scans, partial(births.from_directions, speeds=speeds))


def _delay_feed(
    delays: Delays, speed: float, times: np.ndarray, step: float, speeds: tuple[float, ...]
) -> Feed:
    both = np.full((2, len(times), *delays.delay.shape[1:]), np.nan)
    both[:, _steps(delays.time, times, step)] = delays.delay, delays.score
    values, scores = torch.from_numpy(both)[:, None]
    scans = Scans(values[..., None], scores=scores)
    scans = scans._replace(geometry=_fixed(delays.receivers.reshape(-1, 6), scans))
    return Feed(
        models.delay_stream(delays.receivers, speed),
        scans,
        births.DelayVote(delays.receivers, speed, speeds),
    )


def _steps(time: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
    start = times[0] if len(times) else math.nan
    return np.floor((time - start) / step + 0.5 + 1e-6).clip(0, len(times) - 1).astype(int)


def _pad(slots: np.ndarray, values: np.ndarray, scores: np.ndarray, size: tuple[int, int]) -> Scans:
    """Put `values` (N, Dy) into the scans `slots` (N,) of (T, P) = `size`."""
    order = np.lexsort((-np.nan_to_num(scores), slots))
    slots, rows = slots[order], np.c_[values, scores][order]
    rank = np.arange(len(slots)) - np.searchsorted(slots, slots)
    kept = rank < _MAX_MEASUREMENTS
    padded = np.full((math.prod(size), rank[kept].max(initial=0) + 1, rows.shape[1]), np.nan)
    padded[slots[kept], rank[kept]] = rows[kept]
    shaped = torch.from_numpy(padded).unflatten(0, (1, *size))
    return Scans(shaped[..., :-1], scores=shaped[..., -1])


def _fixed(geometry: np.ndarray, scans: Scans) -> Tensor:
    return torch.tensor(geometry, dtype=torch.float64).expand(*scans.values.shape[:3], -1)
