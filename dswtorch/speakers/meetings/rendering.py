"""Random meetings with known truth, for training and testing the multi-speaker tracker.

The sound is rendered and then measured like any recording. Face boxes are drawn from the truth,
with a detector's faults: jitter, gaps, boxes that slip and boxes on no face.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.meetings.recording import Detectors, listen
from dswtorch.speakers.meetings.scene import AUDIO_STEP, MOUTH_DEPTH, Scene, View
from dswtorch.speakers.scenes import scene as script
from dswtorch.speakers.scenes.acoustics import render_sound
from dswtorch.speakers.scenes.actors import synthetic_actor

PEOPLE = 3
_WALLS = (3.0, 2.8)  # metres from the middle of the room


class Meeting(NamedTuple):
    scene: Scene  # the sound's measurements, and one camera's boxes
    script: script.Scene  # who was where, and spoke when


def render_meeting(seed: int, duration: float = 12.0) -> Meeting:
    """Three people who take turns and talk over each other, of whom one or two walk.

    An even `seed` has two rings of eight microphones on a table, as in AV16.3. An odd one has a
    T of four microphones on each wall, as in Gehrig et al. (2006).
    """
    rng = np.random.default_rng(seed)
    camera = Camera.from_fov(1.0, (360, 288), (-2.8, -2.6, 1.3), yaw=0.75, pitch=-0.2)
    rig = Rig(_wall_arrays() if seed % 2 else _table_arrays(), {"cam1": camera})
    bearings = rng.uniform(0, np.pi) + np.arange(PEOPLE) * 2.1 + rng.uniform(-0.6, 0.6, PEOPLE)
    speeds = rng.uniform(0.2, 0.8, PEOPLE) * [1, rng.random() < 0.4, 0] * rng.choice([-1, 1])
    talkers = [
        script.Talker(
            synthetic_actor(int(rng.integers(1 << 30))),
            _path(bearing, speed, duration, rng),
            speaks=turns,
            level_db=rng.uniform(-4, 4),
        )
        for bearing, speed, turns in zip(bearings, speeds, _turns(duration, rng), strict=True)
    ]
    x, y = np.add(_WALLS, 0.1)
    room = script.Room((-x, -y, -0.8), (x, y, 2.0), t60=rng.uniform(0.3, 0.7))
    fan = script.Noise((rng.uniform(-2.5, 2.5), 2.6, rng.uniform(0, 1.8)), rng.uniform(-25, -10))
    story = script.Scene(
        rig, talkers, duration, 1 / AUDIO_STEP, room, rng.uniform(10, 30), [fan], seed
    )
    sound = torch.from_numpy(render_sound(story))
    scene = listen(Scene(rig), lambda: [sound], story.times, Detectors())
    return Meeting(replace(scene, views={"cam1": _boxes(story, camera, rng)}), story)


def _table_arrays() -> np.ndarray:
    angles = np.arange(8) * np.pi / 4
    ring = 0.1 * np.c_[np.cos(angles), np.sin(angles), np.zeros(8)]
    return np.concatenate([np.add(ring, (0, y, 0)) for y in (0.4, -0.4)])


def _wall_arrays() -> np.ndarray:
    along, height = np.array([-0.2, 0, 0.2, 0]), np.array([1.2, 1.2, 1.2, 1.5])
    x, y = np.outer(_WALLS, np.ones(4))
    walls = ((x, along), (along, y), (-x, along), (along, -y))
    return np.concatenate([np.c_[(*wall, height)] for wall in walls])


def _path(bearing: float, speed: float, duration: float, rng: np.random.Generator) -> np.ndarray:
    """Waypoints (K, 4) round the table at about `speed`; someone seated only sways."""
    times = np.arange(0, duration + 1.5, 1.5)
    radius = rng.uniform(1.1, 1.9) + rng.normal(0, 0.12 if speed else 0.04, len(times))
    angle = bearing + np.cumsum(
        speed * rng.uniform(-0.3, 2, len(times)) + rng.normal(0, 0.02, len(times))
    )
    height = rng.uniform(0.7, 1.0) if speed else rng.uniform(0.35, 0.55)
    return np.c_[times, radius * np.cos(angle), radius * np.sin(angle), np.full(len(times), height)]


def _turns(duration: float, rng: np.random.Generator) -> list[list[tuple[float, float]]]:
    turns: list[list[tuple[float, float]]] = [[] for _ in range(PEOPLE)]
    start, person = 0.4, int(rng.integers(PEOPLE))
    while start < duration:
        if turns[person]:
            start = max(start, turns[person][-1][1])
        end = start + rng.uniform(1.5, 4.0)
        turns[person].append((start, end))
        start, person = (
            end + rng.uniform(-1.2, 0.4),
            (person + int(rng.integers(1, PEOPLE))) % PEOPLE,
        )
    return turns


def _boxes(story: script.Scene, camera: Camera, rng: np.random.Generator) -> View:
    times, rows = story.times, []

    def drift(columns: int, frames: float) -> np.ndarray:
        """Noise (T, columns) of deviation 1 that lasts for about `frames`."""
        noise = gaussian_filter1d(rng.normal(size=(len(times), columns)), frames, axis=0)
        return noise / noise.std(0)

    for talker in story.talkers:
        place = talker.position(times)
        height = camera.intrinsics[1, 1] * rng.uniform(0.15, 0.2) / camera.to_camera(place)[:, 2]
        slipped = rng.random((len(times), 1)) < 0.03
        jitter = rng.normal(size=(len(times), 2)) * np.where(slipped, 0.3, 0.04) + 0.04 * drift(
            2, 5
        )
        mouth = camera.project(place) + jitter * height[:, None]
        found = (drift(1, 10)[:, 0] < 1.1) & (rng.random(len(times)) < 0.95)
        found &= ((mouth >= 0) & (mouth < camera.size)).all(1)
        rows.append(np.c_[times, mouth, height * np.exp(0.1 * drift(1, 3)[:, 0])][found])
    false = rng.choice(times, len(times) // 20)
    rows.append(np.c_[false, rng.uniform((0, 0, 12), (*camera.size, 40), (len(false), 3))])
    found = np.concatenate(rows)
    time, u, v, height = found[np.argsort(found[:, 0], kind="stable")].T
    top = v - MOUTH_DEPTH * height
    boxes = np.c_[u - 0.4 * height, top, u + 0.4 * height, top + height]
    return View(camera, times, time, boxes, np.full(len(time), np.nan))
