"""Rendered scenes as tensors: a speaker who is hidden at times, pauses, and talks over noise."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.media.sound import RATE
from dswtorch.speakers.scenes.acoustics import render_sound
from dswtorch.speakers.scenes.actors import Actor, synthetic_actor
from dswtorch.speakers.scenes.pictures import render_frames
from dswtorch.speakers.scenes.scene import within
from dswtorch.speakers.scenes.scripts import demonstration_rig, random_scene

FPS = 10
FIELD_OF_VIEW = math.radians(61)
_RIG = replace(demonstration_rig(), cameras={"cam1": Camera.from_fov(FIELD_OF_VIEW, (48, 32))})
MICROPHONES = len(_RIG.microphones)
_SCENES_AN_ACTOR = 2


class Clips(NamedTuple):
    """B scenes of T steps."""

    pictures: Tensor
    """(B, T, 3, H, W), bytes."""
    sound: Tensor
    """(B, T, microphones, samples): the 1 / FPS seconds up to each picture."""
    azimuth: Tensor
    """(B, T), radians."""
    hidden: Tensor
    """(B, T): whether the speaker is covered. No network sees this."""


def render_clips(scenes: int, seconds: float, seed: list[int]) -> Clips:
    """Each scene has a room of its own, and another `seed` brings other people."""
    rng, rendered = np.random.default_rng(seed), []
    for index in range(scenes):
        if index % _SCENES_AN_ACTOR == 0:
            actor = synthetic_actor(int(rng.integers(2**32)))
        rendered.append(_render(actor, round(seconds * FPS), int(rng.integers(2**32))))
    return Clips(*(torch.tensor(np.stack(part)) for part in zip(*rendered, strict=True)))


def _render(actor: Actor, steps: int, seed: int) -> tuple[np.ndarray, ...]:
    scene = random_scene(_RIG, [actor, actor], "mixed", steps / FPS, FPS, seed)
    speaker = scene.talkers[0]
    scene = replace(scene, talkers=[speaker])
    pictures = np.stack([frame.picture for frame in render_frames(scene)]).transpose(0, 3, 1, 2)
    sound = render_sound(scene).reshape(MICROPHONES, steps, RATE // FPS).swapaxes(0, 1)
    azimuth = _RIG.azimuth(speaker.position(scene.times)).astype(np.float32)
    return pictures[1:], sound[:-1], azimuth[1:], within(scene.times, speaker.hidden)[1:]


def random_windows(clips: Clips, count: int, length: int) -> Clips:
    """Windows in shuffled colours. Half are mirrored, which the rig's symmetry allows."""
    scenes, steps = clips.azimuth.shape
    length, windows = min(length, steps), []
    for scene in torch.randint(scenes, (count,)):
        start = int(torch.randint(steps - length + 1, ()))
        pictures, sound, azimuth, hidden = (part[scene, start : start + length] for part in clips)
        if torch.rand(()) < 0.5:
            pictures, sound, azimuth = pictures.flip(-1), sound.flip(-2), -azimuth
        windows.append((pictures[:, torch.randperm(3)], sound, azimuth, hidden))
    return Clips(*(torch.stack(part) for part in zip(*windows, strict=True)))
