"""A scene's script: who is where, who speaks and who is hidden, and so its ground truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import grey_closing, uniform_filter1d

from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.sound import RATE
from dswtorch.speakers.scenes.actors import POSE_RATE, Actor, loudness

Spans = Sequence[tuple[float, float]]  # (start, end) in seconds
ALWAYS: Spans = ((0.0, math.inf),)


@dataclass(frozen=True)
class Room:
    """A box in the rig's coordinates, so its floor is below an array at the origin."""

    low: tuple[float, float, float] = (-3.2, -3.0, -1.2)
    high: tuple[float, float, float] = (3.6, 3.1, 1.7)
    t60: float = 0.3  # seconds of reverberation; 0 leaves only the direct sound


@dataclass(frozen=True, eq=False)
class Talker:
    actor: Actor
    waypoints: np.ndarray  # (K, 4) time, x, y, z of the mouth; one row stands still
    speaks: Spans = ALWAYS  # the voice goes on in each span from where it stopped
    hidden: Spans = ()  # ALWAYS makes a voice with no face
    level_db: float = 0.0

    def position(self, times: np.ndarray) -> np.ndarray:
        """The mouth (T, 3) at `times` (T,), on a smooth path through the waypoints."""
        points = np.asarray(self.waypoints, dtype=float)
        if len(points) == 1:
            return np.tile(points[0, 1:], (len(times), 1))
        return PchipInterpolator(points[:, 0], points[:, 1:])(np.clip(times, *points[[0, -1], 0]))

    def voice_time(self, times: np.ndarray) -> np.ndarray:
        """How far into its voice the actor is at `times` (T,), in seconds."""
        spoken = np.zeros(len(times))
        for start, end in self.speaks:
            spoken += np.clip(times, start, end) - start
        return spoken % (len(self.actor.voice) / RATE)

    def dry(self, duration: float) -> np.ndarray:
        """What is said (N,), at 16 kHz, with an RMS of `level_db` over the actor's whole voice."""
        times, voice = np.arange(round(duration * RATE)) / RATE, self.actor.voice
        gate = within(times, self.speaks)
        samples = voice[(np.cumsum(gate) - 1) % len(voice)]
        fade = gate * uniform_filter1d(gate.astype(float), RATE // 100)  # a hard cut would click
        return samples * fade * 10 ** (self.level_db / 20) / voice.std()

    def speaking(self, times: np.ndarray) -> np.ndarray:
        """Whether a voice is made at `times` (T,); gaps under 0.2 s count as speech."""
        level = loudness(self.actor.voice)
        active = grey_closing(level, 5) > 0.05 * level.max()
        return within(times, self.speaks) & active[(self.voice_time(times) * POSE_RATE).astype(int)]


@dataclass(frozen=True, eq=False)
class Noise:
    """A hiss from one place: steady like a fan, or in short spans like knocks and steps."""

    position: tuple[float, float, float]
    level_db: float = -15.0  # beside a talker at 0
    sounds: Spans = ALWAYS


@dataclass(frozen=True, eq=False)
class Scene:
    """Render it with `render_sound`, `render_frames` or `write_scene`."""

    rig: Rig
    talkers: Sequence[Talker]
    duration: float = 10.0
    fps: float = 15.0
    room: Room = field(default_factory=Room)
    snr_db: float = 30.0  # white noise in each microphone, below the talkers' summed speech
    noises: Sequence[Noise] = ()
    seed: int = 0

    @cached_property
    def times(self) -> np.ndarray:
        """The frames' times (T,)."""
        return np.arange(max(round(self.duration * self.fps), 1)) / self.fps

    def truth(self) -> pd.DataFrame:
        """A row for each frame and person, numbered from 1. `visible` is to the first camera."""
        people = []
        for person, talker in enumerate(self.talkers, start=1):
            mouth = talker.position(self.times)
            visible = np.zeros(len(mouth), dtype=bool)
            if self.rig.cameras:
                camera = next(iter(self.rig.cameras.values()))
                pixels = camera.project(mouth)
                visible[:] = ((pixels >= 0) & (pixels < camera.size)).all(axis=1)
            columns = {
                "time": self.times,
                "person": person,
                **dict(zip("xyz", mouth.T, strict=True)),
                "azimuth_deg": np.degrees(self.rig.azimuth(mouth)),
                "speaking": talker.speaking(self.times).astype(int),
                "visible": (visible & ~within(self.times, talker.hidden)).astype(int),
            }
            people.append(pd.DataFrame(columns))
        return pd.concat(people).sort_values("time", kind="stable", ignore_index=True)


def within(times: np.ndarray, spans: Spans) -> np.ndarray:
    """Whether each of `times` (T,) lies in one of `spans`."""
    inside = np.zeros(len(times), dtype=bool)
    for start, end in spans:
        inside |= (times >= start) & (times < end)
    return inside
