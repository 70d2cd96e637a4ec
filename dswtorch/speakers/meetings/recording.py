"""From sound and pictures to the measurements of a scene, from files or as they come."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.speakers.audio.measurements import KEPT
from dswtorch.speakers.audio.microphones import MicrophoneCheck
from dswtorch.speakers.audio.sources import SourceListener
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.frames import Frame, Video
from dswtorch.speakers.media.recording import Recording
from dswtorch.speakers.media.sound import RATE
from dswtorch.speakers.meetings import signatures
from dswtorch.speakers.meetings.scene import ARRAY_GAP, Delays, Directions, Scene, View, mouths_of
from dswtorch.speakers.video.faces import face_detector
from dswtorch.speakers.video.following import FaceFollower, Sighting, follow_heads

_LONGEST_BLOCK = 4 * RATE  # samples that are measured at once

Heard = tuple[dict[str, Directions], Delays | None]


@dataclass(frozen=True)
class Detectors:
    """How a recording is measured."""

    directions: str = "auto"  # or "srp", or "music"
    face_file: str | Path | None = None  # a YuNet model; None fetches one
    hindsight: bool = True  # whether a head is also followed back from where its face shows


def measure_scene(recording: Recording, detectors: Detectors | None = None) -> Scene:
    """All faces, directions and delays of a recording."""
    detectors, rig, views = detectors or Detectors(), recording.rig, {}
    if recording.video is not None and recording.camera is not None:
        camera = rig.camera(recording.video.path)
        name = next(name for name, other in rig.cameras.items() if other is camera)
        views[name] = watch(recording.video, recording.camera, detectors)
    return hear(Scene(rig, views=views, sound=recording.sound, source=recording.name), detectors)


class Eyes:
    """Finds the heads in one camera's pictures, as they come."""

    def __init__(self, camera: Camera, detectors: Detectors) -> None:
        self.camera, detector = camera, face_detector(detectors.face_file)
        self.colour = detector.colour  # whether it wants RGB rather than grey pictures
        self._follow = FaceFollower(detector, eager=True, wraps=camera.wraps)
        self._seen: deque[tuple[float, np.ndarray]] = deque()

    def see(self, time: float, picture: np.ndarray) -> None:
        self._seen.append((time, _describe(picture, self._follow(time, picture))))

    def measure(self, until: float) -> View:
        """The pictures before `until` that no earlier call gave."""
        count = sum(time < until for time, _ in self._seen)
        return _view(self.camera, [self._seen.popleft() for _ in range(count)])


def watch(video: Video, camera: Camera, detectors: Detectors) -> View:
    """The heads in every frame of `video`. `camera` has its size."""
    if not detectors.hindsight:
        eyes = Eyes(camera, detectors)
        for frame in video.frames(colour=eyes.colour):
            eyes.see(*frame)
        return replace(eyes.measure(math.inf), video=video)
    detector, waiting = face_detector(detectors.face_file), deque[np.ndarray]()

    def frames() -> Iterator[Frame]:
        for frame in video.frames(colour=detector.colour):
            waiting.append(frame.picture)
            yield frame

    found = follow_heads(frames(), detector, camera.wraps)
    seen = [(time, _describe(waiting.popleft(), heads)) for time, heads in found]
    return replace(_view(camera, seen), video=video)


def _describe(picture: np.ndarray, heads: Sequence[Sighting]) -> np.ndarray:
    """A row for each head: its box, its score, whether a face shows, and its looks."""
    boxes = np.reshape([head.box for head in heads], (-1, 4))
    looks = signatures.looks(picture, mouths_of(boxes), boxes[:, 3] - boxes[:, 1])
    return np.c_[
        boxes, np.reshape([(head.score, head.detected) for head in heads], (-1, 2)), looks
    ].astype(np.float32)


def _view(camera: Camera, seen: Sequence[tuple[float, np.ndarray]]) -> View:
    times = np.array([time for time, _ in seen])
    nobody = _describe(np.zeros((1, 1), np.uint8), [])
    rows = np.concatenate([nobody, *(heads for _, heads in seen)])
    when, found = times.repeat([len(heads) for _, heads in seen]), rows[:, :5].astype(float)
    faces = rows[:, 5] > 0
    turned, view = (
        View(camera, times, when[own], found[own, :4], found[own, 4]) for own in (~faces, faces)
    )
    return replace(view, looks=rows[faces, 6:], turned=turned)


class Ears:
    """Hears blocks of samples (C, N) of all of a rig's arrays, at `rate` from time 0."""

    def __init__(
        self, rig: Rig, detectors: Detectors, rate: float = RATE, name: str = "the sound"
    ) -> None:
        self._channels, self._rate = split_arrays(rig), rate
        self._centres, self._checks, self._listeners = {}, [], []
        for number, channels in enumerate(self._channels, 1):
            array, alone = (
                replace(rig, microphones=rig.microphones[channels]),
                len(self._channels) == 1,
            )
            if not alone and array.front is None:  # a line array on a wall faces the others
                inwards = rig.centre - array.centre
                array = replace(array, front=math.atan2(inwards[1], inwards[0]))
            self._centres["audio" if alone else f"array{number}"] = array.centre
            self._checks.append(
                MicrophoneCheck(array, name if alone else f"{name}, array {number}")
            )
            self._listeners.append(SourceListener(array, detectors.directions, rate))
        # One microphone's latest samples, for the timbre, and the number of the first.
        self._samples, self._first = np.zeros(1, np.float32), -1

    @property
    def complete(self) -> float:
        """The time before which further sound changes no step."""
        return self._listeners[0].complete

    def hear(self, block: Tensor) -> None:
        self._take(
            [check(block[own]) for check, own in zip(self._checks, self._channels, strict=True)]
        )

    def finish(self) -> None:
        """The sound has ended."""
        self._take([check.finish() for check in self._checks])

    def measure(self, times: np.ndarray) -> Heard:
        """The directions and delays at `times` (T,), which follow those of the last call."""
        found, directions = [listener.measure(times) for listener in self._listeners], {}
        starts = (times * self._rate).round().astype(int) - self._first - signatures.FRAME // 2
        frames = self._samples.take(starts[:, None] + np.arange(signatures.FRAME), mode="clip")
        timbre = signatures.timbre(frames)
        for (name, centre), sources in zip(self._centres.items(), found, strict=True):
            azimuth, score = (part.double().numpy() for part in sources.directions)
            rows, rank = np.nonzero(np.isfinite(azimuth))
            own = timbre[rows] * (rank == 0)[:, None]
            parts = times[rows], azimuth[rows, rank], score[rows, rank]
            directions[name] = Directions(centre, *parts, stepwise=True, timbre=own)
        if len(found) == 1:
            return directions, None
        receivers = np.concatenate([listener.receivers for listener in self._listeners])
        delay, score = np.concatenate([np.stack(one.delays) for one in found], axis=2)
        return directions, Delays(receivers, times, delay, score, timbre)

    def _take(self, blocks: list[Tensor]) -> None:
        if blocks[0].shape[1] == 0:
            return
        for listener, block in zip(self._listeners, blocks, strict=True):
            listener.hear(block)
        every = np.concatenate(blocks)
        # The first microphone that works, sample by sample, so that no block size matters.
        sample = np.take_along_axis(every, (every != 0).argmax(0)[None], 0)[0]
        spent = max(len(self._samples) - round(2 * KEPT * RATE), 0)
        self._samples, self._first = np.r_[self._samples[spent:], sample], self._first + spent


def hear(scene: Scene, detectors: Detectors) -> Scene:
    """`scene` with the directions and delays of its sound."""
    if scene.sound is None:
        return scene
    return listen(scene, scene.sound.blocks, scene.times, detectors, scene.sound.rate)


def listen(
    scene: Scene,
    blocks: Callable[[], Iterable[Tensor]],
    times: np.ndarray,
    detectors: Detectors,
    rate: float = RATE,
) -> Scene:
    """`scene` with what its arrays hear at `times` (T,). `blocks()` yields samples (C, N)."""
    name = scene.sound.name if scene.sound else "the sound"
    ears, parts, done = Ears(scene.rig, detectors, rate, name), [], 0
    for block in (part for whole in blocks() for part in whole.split(_LONGEST_BLOCK, 1)):
        ears.hear(block)
        ready = int(np.searchsorted(times, ears.complete))
        parts.append(ears.measure(times[done:ready]))
        done = ready
    ears.finish()
    heard, delays = zip(*parts, ears.measure(times[done:]), strict=True)
    fields = "time", "azimuth", "score", "timbre"
    directions = {name: _joined([one[name] for one in heard], fields) for name in heard[0]}
    whole = delays[0] and _joined(delays, ("time", "delay", "score", "timbre"))
    return replace(scene, directions=directions, delays=whole)


def _joined(parts: Sequence[Any], fields: Sequence[str]) -> Any:
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in fields}
    return replace(parts[0], **joined)


def split_arrays(rig: Rig) -> list[np.ndarray]:
    """The channels of each compact array in `rig`."""
    count, labels = connected_components(cdist(rig.microphones, rig.microphones) < ARRAY_GAP)
    arrays = [np.flatnonzero(labels == label) for label in range(count)]
    if arrays := [channels for channels in arrays if len(channels) > 1]:
        return arrays
    raise InputError(f"{rig.source}: no two microphones are within {ARRAY_GAP} m of each other")
