"""Several speakers, live: even steps of the causal JPDAF, each once it has been heard and seen."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.meetings.jpdaf.causal import CausalTracker
from dswtorch.speakers.meetings.recording import Ears, Eyes
from dswtorch.speakers.meetings.scene import AUDIO_STEP, Scene
from dswtorch.speakers.request import Request
from dswtorch.speakers.several import compare_with_mirror, detectors_of, settings_of
from dswtorch.speakers.single.measuring import LOOK_AHEAD
from dswtorch.speakers.video.measurements import MirrorCheck

_REHEARSED = 30  # steps


class LiveSpeakers:
    """Takes sound at `rate` if that is given, and `fps` pictures a second of the rig's `camera`.

    Its steps are those that `Scene.times` gives for the whole recording.
    """

    def __init__(
        self,
        request: Request,
        rig: Rig,
        camera: str | None,
        fps: float | None,
        name: str,
        rate: float | None,
    ) -> None:
        settings, detectors = settings_of(request), detectors_of(request)
        self._rig, self._name, self._rate = rig, name, rate or math.inf
        self._ears = Ears(rig, detectors, rate, name) if rate else None
        self._eyes = {} if camera is None else {camera: Eyes(rig.cameras[camera], detectors)}
        self.colour = any(eyes.colour for eyes in self._eyes.values())
        self._mirror = MirrorCheck(rig.source)
        self._step = 1 / fps if fps else AUDIO_STEP
        self._anchor = 0.0 if camera is None else rig.cameras[camera].start_time
        self._next: int | None = None  # the number of the next step, counted from the anchor
        self._samples, self._last_picture = 0, -math.inf
        self.settled = -math.inf  # where the last step ends
        # A tracker of its own loads the kernels before any sound waits, and gives the columns.
        times = self._step * np.arange(_REHEARSED)
        rehearsal = _with_somebody(self._scene(np.empty(0)), times)
        self._no_rows = CausalTracker(settings, self._step).advance(rehearsal, times)[:0]
        self._tracker = CausalTracker(settings, self._step)

    def hear(self, block: Tensor) -> None:
        assert self._ears
        self._samples += block.shape[1]
        self._ears.hear(block)

    def see(self, time: float, picture: np.ndarray, camera: Camera) -> None:
        if self._next is None and self._last_picture == -math.inf:
            self._anchor = time
        (eyes,) = self._eyes.values()
        eyes.camera, self._last_picture = camera, time
        eyes.see(time, picture)

    def end_sound(self) -> None:
        if self._ears:
            self._ears.finish()

    def rows(self, last: bool) -> pd.DataFrame:
        heard = self._samples / self._rate if self._samples else -math.inf
        if (until := max(heard, self._last_picture)) == -math.inf:
            return self._no_rows.copy()
        start = min(0.0 if self._ears else math.inf, self._anchor)
        first = self._nearest(start) if self._next is None else self._next
        times = (self._anchor + self._step * np.arange(first, self._nearest(until) + 1)).round(6)
        if self._ears and not last:
            times = times[times < self._ears.complete]
        if self._eyes and not last:
            times = times[times + self._step / 2 <= max(self._last_picture, heard - LOOK_AHEAD)]
        rows = self._no_rows.copy()
        if len(times):
            self._next, self.settled = first + len(times), times[-1] + self._step / 2
            scene = self._scene(times)
            rows = self._tracker.advance(scene, times)
            for name in scene.views:
                compare_with_mirror(scene, name, self._mirror)
        if last:
            self._mirror.finish()
        return rows

    def _nearest(self, time: float) -> int:
        return math.floor((time - self._anchor) / self._step + 0.5)

    def _scene(self, times: np.ndarray) -> Scene:
        directions, delays = self._ears.measure(times) if self._ears else ({}, None)
        views = {name: eyes.measure(self.settled) for name, eyes in self._eyes.items()}
        return Scene(self._rig, directions, views, delays, source=self._name)


def _with_somebody(empty: Scene, times: np.ndarray) -> Scene:
    """`empty` with a voice and a face at each of the `times` (T,)."""
    ones, directions, views = np.ones(len(times)), {}, {}
    for name, heard in empty.directions.items():
        timbre = (
            None
            if heard.timbre is None
            else np.ones((len(times), heard.timbre.shape[1]), heard.timbre.dtype)
        )
        directions[name] = replace(heard, time=times, azimuth=ones, score=ones, timbre=timbre)
    for name, view in empty.views.items():
        boxes = np.outer(ones, np.outer([0.45, 0.55], view.camera.size))
        looks = (
            None
            if view.looks is None
            else np.ones((len(times), view.looks.shape[1]), view.looks.dtype)
        )
        views[name] = replace(
            view, frame_times=times, time=times, boxes=boxes, score=ones, looks=looks
        )
    return replace(empty, directions=directions, views=views)
