"""Sound and pictures, as they come, to the rows of a sequence table. Files and pipes share it."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from torch import Tensor

from dswtorch.speakers.audio import measurements as audio
from dswtorch.speakers.audio.microphones import MicrophoneCheck
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.video import measurements as video
from dswtorch.speakers.video.faces import FaceDetector
from dswtorch.speakers.video.following import FaceFollower

STEP_RATE = 15.0  # steps a second wherever there is sound but no video
LOOK_AHEAD = 0.12  # seconds for which a step of the sound's own waits for a picture to replace it
NOTHING = {"audio.azimuth_deg": "no voice is heard", "video.azimuth_deg": "no face is seen"}
_LONGEST_GAP = 0.26  # seconds between frames, beyond which the sound gets steps of its own


class Rows(NamedTuple):
    columns: dict[str, np.ndarray]  # (T,) each, `time` first
    boxes: np.ndarray  # (T, 4) the speaker's face at each step, or NaN


class Measurer:
    """Takes sound at `rate` if that is given, and pictures if there is a `detector`.

    There is a step for each picture, and even steps where there is only sound. A picture must come
    before the sound has run `LOOK_AHEAD` past it, or steps may have closed over its time.
    """

    def __init__(
        self, rig: Rig, rate: float | None, detector: FaceDetector | None, name: str
    ) -> None:
        self._rig, self._rate = rig, rate or math.inf
        self._check = MicrophoneCheck(rig, name) if rate else None
        self._listener = audio.Listener(rig, rate) if rate else None
        self._detector, self.colour = detector, bool(detector and detector.colour)
        self._follow: FaceFollower | None = None
        self._choose, self._mirror = video.SpeakerChoice(), video.MirrorCheck(rig.source)
        self._waiting: deque[video.Seen] = deque()
        self._samples = self._even_steps = 0
        self._last_frame, self._silenced = -math.inf, rate is None

    def see(self, time: float, picture: np.ndarray, camera: Camera) -> None:
        assert self._detector
        self._follow = self._follow or FaceFollower(self._detector, wraps=camera.wraps)
        heads = self._follow(time, picture)
        self._waiting.append(video.measure_heads(time, picture, heads, camera, self._rig))

    def hear(self, block: Tensor) -> None:
        """Take the next samples (C, N). Call `rows` between blocks, since old sound is dropped."""
        assert self._check and self._listener
        self._samples += block.shape[1]
        self._listener.hear(self._check(block))

    def end_sound(self) -> None:
        if self._check and self._listener and not self._silenced:
            self._listener.hear(self._check.finish())
        self._silenced = True

    def rows(self, last: bool = False) -> Rows:
        """The steps that are settled, and were not returned before. `last` ends the recording."""
        until = math.inf if self._silenced or not self._listener else self._listener.complete
        steps = self._steps(until)
        times = np.array([time for time, _ in steps])
        columns, boxes = {"time": times.round(6)}, np.full((len(steps), 4), np.nan)
        heard = np.full((len(steps), len(audio.COLUMNS)), np.nan)
        if self._listener:
            heard = self._listener.measure(times)
            columns |= zip(audio.COLUMNS, heard.T.round(4), strict=True)
        if self._detector:
            faces = np.full((len(steps), len(video.COLUMNS)), np.nan)
            for step, (_, seen) in enumerate(steps):
                if seen:
                    self._mirror(seen.time, seen.rows[:, 0], seen.reflections, heard[step, :1])
                if seen and (index := self._choose(seen, heard[step, 0])) is not None:
                    faces[step], boxes[step] = seen.rows[index], seen.boxes[index]
            columns |= zip(video.COLUMNS, faces.T.round(4), strict=True)
        if last:
            self._mirror.finish()
        return Rows(columns, boxes)

    def _steps(self, until: float) -> list[tuple[float, video.Seen | None]]:
        heard = self._samples / self._rate
        awaits_pictures = self._detector and not self._silenced
        steps: list[tuple[float, video.Seen | None]] = []
        while True:
            even = self._even_steps / STEP_RATE
            frame = self._waiting[0].time if self._waiting else math.inf
            if frame < until and (frame <= even or even >= heard):
                steps.append((frame, self._waiting.popleft()))
                self._last_frame = frame
            elif even < min(until, heard - (LOOK_AHEAD if awaits_pictures else 0)):
                since, ahead = even - self._last_frame, min(frame - even, LOOK_AHEAD)
                if since + ahead > _LONGEST_GAP and ahead > 0.75 / STEP_RATE:
                    steps.append((even, None))
                self._even_steps += 1
            else:
                return steps
