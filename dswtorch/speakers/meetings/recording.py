"""From sound and pictures to the measurements of a scene."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.speakers.audio.sources import measure_sources
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.frames import Video
from dswtorch.speakers.media.recording import Recording
from dswtorch.speakers.media.sound import RATE
from dswtorch.speakers.meetings.scene import Delays, Directions, Scene, View
from dswtorch.speakers.video.faces import face_detector

ARRAY_GAP = 0.5  # metres: microphones with a wider gap between them belong to different arrays
_LARGEST_PICTURE = 640 * 480  # pixels that the face detector is shown


@dataclass(frozen=True)
class Detectors:
    """How a recording is measured."""

    directions: str = "auto"  # or "srp", or "music"
    face_file: str | Path | None = None  # a YuNet model; None takes Viola-Jones


def measure_scene(recording: Recording, detectors: Detectors | None = None) -> Scene:
    """All faces, directions and delays of a recording."""
    detectors, rig, views = detectors or Detectors(), recording.rig, {}
    if recording.video is not None:
        camera = rig.camera(recording.video.path)
        name = next(name for name, other in rig.cameras.items() if other is camera)
        views[name] = watch(recording.video.path, camera, detectors)
    return hear(Scene(rig, views=views, sound=recording.sound, source=recording.name), detectors)


def watch(path: Path, camera: Camera, detectors: Detectors) -> View:
    """Search every frame of a video for faces."""
    video, detect = Video(path, camera.start_time), face_detector(detectors.face_file)
    camera = camera.resized(video.size, str(path))
    scale = math.sqrt(min(_LARGEST_PICTURE / math.prod(video.size), 1))
    frame_times, rows = [], []
    for time, picture in video.frames(colour=detect.colour):
        frame_times.append(time)
        small = cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        boxes, scores = detect(small)
        rows += [[time, *box, score] for box, score in zip(boxes / scale, scores, strict=True)]
    found = np.reshape(rows, (-1, 6))
    return View(camera, np.array(frame_times), found[:, 0], found[:, 1:5], found[:, 5], path)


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
    arrays, directions, found = split_arrays(scene.rig), {}, []
    for number, channels in enumerate(arrays, 1):
        array = replace(scene.rig, microphones=scene.rig.microphones[channels])
        if len(arrays) > 1 and array.front is None:  # a line array on a wall faces the others
            inwards = scene.centre - array.centre
            array = replace(array, front=math.atan2(inwards[1], inwards[0]))
        own = (block[channels] for block in blocks())
        found.append(measure_sources(own, array, times, detectors.directions, rate))
        azimuth, score = (part.double().numpy() for part in found[-1].directions)
        heard = np.isfinite(azimuth)
        directions["audio" if len(arrays) == 1 else f"array{number}"] = Directions(
            array.centre, times[heard.nonzero()[0]], azimuth[heard], score[heard]
        )
    if len(arrays) == 1:
        return replace(scene, directions=directions)
    receivers = np.concatenate([one.receivers for one in found])
    delay, score = np.concatenate([np.stack(one.delays) for one in found], axis=2)
    return replace(scene, directions=directions, delays=Delays(receivers, times, delay, score))


def split_arrays(rig: Rig) -> list[np.ndarray]:
    """The channels of each compact array in `rig`."""
    count, labels = connected_components(cdist(rig.microphones, rig.microphones) < ARRAY_GAP)
    arrays = [np.flatnonzero(labels == label) for label in range(count)]
    if arrays := [channels for channels in arrays if len(channels) > 1]:
        return arrays
    raise InputError(f"{rig.source}: no two microphones are within {ARRAY_GAP} m of each other")
