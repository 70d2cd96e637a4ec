"""Tracking as the sound and the pictures come."""

import gc
import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers import request as requests
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import MAX_MICROPHONES, Rig
from dswtorch.speakers.interface import decimals
from dswtorch.speakers.live.single import LiveSpeaker
from dswtorch.speakers.media.decoders import as_samples
from dswtorch.speakers.media.frames import as_picture
from dswtorch.speakers.media.pcm import Stated
from dswtorch.speakers.media.resampling import Resampler
from dswtorch.speakers.media.sound import check_samples
from dswtorch.speakers.request import Request
from dswtorch.speakers.single.estimating import tracker_choice
from dswtorch.speakers.single.measuring import STEP_RATE, Measurer
from dswtorch.speakers.video.faces import face_detector
from dswtorch.tracking.tracker import Tracker

_KEYS = ("tracker", "checkpoint", "trust_code", "face_file", "channels")
_LONGEST_BLOCK = 2  # seconds at a time, which bounds the memory


class _Follower(Protocol):
    colour: bool  # whether it wants RGB rather than grey pictures
    settled: float  # the time up to which a picture comes too late

    def hear(self, block: Tensor) -> None: ...
    def see(self, time: float, picture: np.ndarray, camera: Camera) -> None: ...
    def end_sound(self) -> None: ...
    def rows(self, last: bool) -> pd.DataFrame: ...


class LiveTracker:
    """Takes blocks of sound and pictures as they come, and gives each row once it is known.

    The rows are those of `track` on the whole recording with `smooth` off, whatever the size of the
    blocks. Each call returns a DataFrame of the new ones, which may be empty.

    Args:
        rig: As for `track`.
        sample_rate: Of the sound, in hertz. None if there will be none.
        fps: How many pictures will come each second, nominally. None if there will be none.
        tracker: As for `track`, but for "structure" and "mixture", which need the whole recording.
        camera: The name of the camera that takes the pictures, if the rig has several.
        **settings: `checkpoint`, `trust_code`, `face_file` and `channels`, as for `track`.
    """

    def __init__(
        self,
        rig: Any,
        sample_rate: int | None = None,
        fps: float | None = None,
        tracker: str | Mapping[str, Any] | Tracker = "dsw",
        *,
        camera: str = "",
        **settings: Any,
    ) -> None:
        if unknown := [key for key in settings if key.partition(".")[0] not in _KEYS]:
            raise InputError(
                f"a LiveTracker has no setting '{unknown[0]}', only {', '.join(_KEYS)}"
            )
        request = requests.compose(rig=rig, tracker=tracker, **settings)
        rig = requests.rig_of(request)
        if (camera or (fps and len(rig.cameras) > 1)) and camera not in rig.cameras:
            raise InputError(f"camera: expected one of {', '.join(rig.cameras)}, not {camera!r}")
        chosen = rig.cameras.get(camera) or (rig.camera() if fps else None)
        self._start(request, rig, sample_rate, fps, chosen if fps else None, "the sound")

    @classmethod
    def _of(cls, *arguments: Any) -> "LiveTracker":
        """From a request that is composed already; the arguments are those of `_start`."""
        live = cls.__new__(cls)
        live._start(*arguments)
        return live

    def _start(
        self,
        request: Request,
        rig: Rig,
        sample_rate: int | None,
        fps: float | None,
        camera: Camera | None,
        name: str,
    ) -> None:
        check_causal(request)
        if sample_rate is None and fps is None:
            raise InputError("give sample_rate= for sound, fps= for pictures, or both")
        if fps is not None and not 0 < fps < math.inf:
            raise InputError(f"fps: expected a positive number, not {fps!r}")
        self._rig, self._name, self._decimals = rig, name, decimals(request)
        self._resample: Resampler | None = None
        if sample_rate is not None:
            rig.check_hears()
            self._recorded_rate = Stated(sample_rate).rate(name)
            self._resample = Resampler(self._recorded_rate)
        self._camera = camera
        label = next((label for label, one in rig.cameras.items() if one is camera), None)
        self._follow = partial(_follower, request, rig, label, fps, name)
        self._follower = self._follow(self._resample.rate if self._resample else None)
        self._fps, self._pictures, self._channels = fps or math.inf, 0, 0
        self._last_picture = -math.inf
        self._finished = self._warned = False
        gc.collect()  # loading has made a full collection due, which would hold up a row for 0.1 s

    def _retune(self, sample_rate: int) -> None:
        """Change the rate before any sound. A pipe tells it only once the sound is on its way."""
        assert self._resample
        before, self._recorded_rate = self._resample.rate, Stated(sample_rate).rate(self._name)
        self._resample = Resampler(self._recorded_rate)
        if self._resample.rate != before:
            self._follower = self._follow(self._resample.rate)

    def hear(self, block: Any) -> pd.DataFrame:
        """Take the next samples (N, C), as an array or a tensor. The first sample is at time 0."""
        self._check_open()
        if self._resample is None:
            raise InputError("this LiveTracker takes no sound; give it sample_rate=")
        samples = as_samples(block, self._name).T
        count, length = samples.shape
        if count != self._channels:
            is_turned = count > MAX_MICROPHONES or not self._rig.suits(count)
            if is_turned and self._rig.suits(length) and length < count:
                raise InputError(f"{self._name}: expected (samples, channels); transpose the block")
            if self._channels:
                raise InputError(f"{self._name}: had {self._channels} channels, and now {count}")
        chosen = self._rig.microphone_channels(count, self._name)
        samples, self._channels = check_samples(samples[chosen], self._name), count
        pieces = []
        for part in torch.from_numpy(samples).split(_LONGEST_BLOCK * self._recorded_rate, dim=1):
            self._follower.hear(self._resample(part))
            pieces.append(self._rows())
        return pieces[0] if len(pieces) == 1 else pd.concat(pieces, ignore_index=True)

    def see(self, picture: Any, time: float | None = None) -> pd.DataFrame:
        """Take the next picture: uint8, grey (H, W) or RGB (H, W, 3).

        `time` is seconds from the video's start, by default the picture's number over `fps`. The
        camera's `start_time` is added. Give a picture before the sound that came after it.
        """
        self._check_open()
        if self._camera is None:
            raise InputError("this LiveTracker takes no pictures; give it fps=")
        picture = as_picture(picture, self._follower.colour, "the picture")
        time = (self._pictures / self._fps if time is None else time) + self._camera.start_time
        if not self._last_picture < time < math.inf:
            raise InputError(f"the picture at {time:g} s does not follow the one before it")
        size = (picture.shape[1], picture.shape[0])
        if not self._pictures:
            self._camera = self._camera.resized(size, "the picture")
        elif size != self._camera.size:
            raise InputError(f"the picture at {time:g} s has another size than the first")
        self._pictures, self._last_picture = self._pictures + 1, time
        if time >= self._follower.settled + 1e-6:
            self._follower.see(time, picture, self._camera)
        elif not self._warned:
            self._warned = True
            message = (
                f"the picture at {time:.2f} s came after its step, and is "
                "left out, as is any other that late; hold the sound back until its pictures are in"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return self._rows()

    def finish(self) -> pd.DataFrame:
        """End the recording, and give the rows that waited for more."""
        self._check_open()
        self._finished = True
        if self._resample and (rest := self._resample.finish()) is not None:
            self._follower.hear(rest)
        self._follower.end_sound()
        return self._rows()

    def _rows(self) -> pd.DataFrame:
        rows = self._follower.rows(self._finished)
        return rows.round(self._decimals) if len(rows) else rows

    def _check_open(self) -> None:
        if self._finished:
            raise InputError("this LiveTracker has finished; make a new one")


def check_causal(request: Request) -> None:
    """Refuse what needs the whole recording. The JPDAF smooths by default, so it just does not."""
    name = request["tracker"]["name"]
    if name in ("structure", "mixture"):
        raise InputError(
            f"tracker={name} needs the whole recording; live, use dsw, adaptive or jpdaf"
        )
    if name != "jpdaf" and request["tracker"]["smooth"]:
        raise InputError("tracker.smooth=true needs the whole recording, so it cannot run live")


def _follower(
    request: Request, rig: Rig, camera: str | None, fps: float | None, name: str, rate: float | None
) -> _Follower:
    if requests.is_for_several(request):
        from dswtorch.speakers.live.several import LiveSpeakers  # slow, and needless for one

        return LiveSpeakers(request, rig, camera, fps, name, rate)
    measurer = Measurer(rig, rate, face_detector(request["face_file"]) if fps else None, name)
    return LiveSpeaker(measurer, tracker_choice(request), 1 / (fps or STEP_RATE), name)
