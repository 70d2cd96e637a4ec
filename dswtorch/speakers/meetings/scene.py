"""Everything measured of a meeting, with no word of who made which measurement.

Times are seconds on the audio clock, in order, and may repeat. Angles are radians.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from dswtorch.errors import InputError
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.frames import Video
from dswtorch.speakers.media.sound import Sound

AUDIO_STEP = 0.04  # seconds between steps when no camera sets the pace
ARRAY_GAP = 0.5  # metres: microphones with a wider gap between them belong to different arrays
MOUTH_DEPTH = 0.75  # how far down a face box the mouth lies
MAX_STEPS = 3_000_000


@dataclass(frozen=True, eq=False)
class Directions:
    """The azimuths that one array heard."""

    origin: np.ndarray  # (3,) the array's centre
    time: np.ndarray  # (N,)
    azimuth: np.ndarray  # (N,)
    score: np.ndarray  # (N,) the height of the peak; NaN if unknown
    stepwise: bool = False  # whether it listened once at each of the scene's steps
    timbre: np.ndarray | None = None  # (N, Z) of the voice; 0 but for a frame's highest peak


@dataclass(frozen=True, eq=False)
class Delays:
    """GCC-PHAT peaks: how much later a sound reached a pair's first microphone than its second."""

    receivers: np.ndarray  # (P, 2, 3)
    time: np.ndarray  # (T,)
    delay: np.ndarray  # (T, P, J) seconds; NaN where a pair has fewer than J peaks
    score: np.ndarray  # (T, P, J) the heights of the peaks
    timbre: np.ndarray | None = None  # (T, Z) of the loudest voice


@dataclass(frozen=True, eq=False)
class View:
    """The faces that one camera saw."""

    camera: Camera
    frame_times: np.ndarray  # (T,) of every picture, with faces or without
    time: np.ndarray  # (N,)
    boxes: np.ndarray  # (N, 4) left, top, right, bottom
    score: np.ndarray  # (N,) on the detector's own scale; NaN if unknown
    video: Video | None = None
    looks: np.ndarray | None = None  # (N, Z) the colours in and under each box
    turned: "View | None" = None  # the heads with no face to be seen, followed by their look

    @property
    def mouths(self) -> np.ndarray:
        """(N, 2) pixels."""
        return mouths_of(self.boxes)


def mouths_of(boxes: np.ndarray) -> np.ndarray:
    """The pixels (N, 2) of the mouths in face `boxes` (N, 4)."""
    left, top, right, bottom = boxes.T
    return np.column_stack([(left + right) / 2, top + MOUTH_DEPTH * (bottom - top)])


@dataclass(frozen=True, eq=False)
class Scene:
    """The streams of one recording. Any of them may be absent."""

    rig: Rig
    directions: dict[str, Directions] = field(default_factory=dict)  # by array
    views: dict[str, View] = field(default_factory=dict)  # by camera
    delays: Delays | None = None  # only with two arrays or more
    sound: Sound | None = None  # a channel for each of `rig.microphones`
    source: str = "the scene"

    def __post_init__(self) -> None:
        if any(heard.stepwise for heard in self.directions.values()):
            return  # heard at the scene's own steps, of which these may be a few
        spans = sorted(self._spans().items(), key=lambda item: item[1])
        for index, (name, (start, end)) in enumerate(spans[1:], 1):
            other, (first, last) = max(spans[:index], key=lambda item: item[1][1])
            if start > last + AUDIO_STEP:
                raise InputError(
                    f"{self.source}: the clocks do not overlap: {other} runs from {first:g} to "
                    f"{last:g} s, and {name} from {start:g} to {end:g} s; give all times in "
                    "seconds on the audio clock"
                )

    @property
    def centre(self) -> np.ndarray:
        """(3,): the point about which tracks give their azimuth."""
        return self.rig.centre if len(self.rig.microphones) or self.rig.cameras else np.zeros(3)

    @property
    def step(self) -> float:
        """The seconds between steps: a frame of the fastest camera."""
        return self._pace()[1]

    @property
    def times(self) -> np.ndarray:
        """(T,): even steps over all streams, which fall on the frames of the fastest camera."""
        spans = self._spans().values()
        if not spans:
            return np.empty(0)
        anchor, step = self._pace()
        start, end = min(span[0] for span in spans), max(span[1] for span in spans)
        first, last = (math.floor((time - anchor) / step + 0.5) for time in (start, end))
        if last - first > MAX_STEPS:
            raise InputError(
                f"{self.source}: the times run from {start:g} to {end:g}, which is over "
                f"{MAX_STEPS:,} steps; are they in seconds?"
            )
        return (anchor + step * np.arange(first, last + 1)).round(6)

    def _pace(self) -> tuple[float, float]:
        paces = []
        for view in self.views.values():
            if len(view.frame_times) > 1:
                length = view.frame_times[-1] - view.frame_times[0]
                frames = round(length / np.median(np.diff(view.frame_times)))
                paces.append((float(view.frame_times[0]), float(length / frames)))
        return min(paces, key=lambda pace: round(pace[1], 6), default=(0.0, AUDIO_STEP))

    def _spans(self) -> dict[str, tuple[float, float]]:
        times = {name: view.frame_times for name, view in self.views.items()}
        times |= {name: heard.time for name, heard in self.directions.items()}
        if self.delays is not None:
            times["the sound"] = self.delays.time
        elif self.sound is not None:
            times["the sound"] = np.array([0, self.sound.duration])
        return {name: (float(t[0]), float(t[-1])) for name, t in times.items() if len(t)}
