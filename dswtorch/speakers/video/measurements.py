"""The video stream of a sequence table: the speaker's face, its azimuth and its reliability."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np

from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.video.faces import FACE_WIDTH, FaceDetector
from dswtorch.speakers.video.following import FaceFollower

_VOICE_REACH = math.radians(8)  # how near a voice must be to count for a face
_CREDIT_LIFE = 4.0  # seconds in which a face's claim to be the speaker fades by 1/e


class Sightings(NamedTuple):
    """Every face of a video, N in all, in order of time."""

    frame_times: np.ndarray  # (T,)
    frame: np.ndarray  # (N,) index into `frame_times`
    identity: np.ndarray  # (N,)
    boxes: np.ndarray  # (N, 4)
    scores: np.ndarray  # (N,)
    symmetry: np.ndarray  # (N,)


def find_faces(frames: Iterable[Frame], detector: FaceDetector) -> Sightings:
    follow, times, rows = FaceFollower(detector), [], []
    for index, (time, picture) in enumerate(frames):
        times.append(time)
        for face in follow(time, picture):
            rows.append([index, face.identity, *face.box, face.score, symmetry(picture, face.box)])
    found = np.reshape(rows, (-1, 8))
    frame, identity = found[:, :2].astype(int).T
    return Sightings(np.array(times), frame, identity, found[:, 2:6], found[:, 6], found[:, 7])


def symmetry(picture: np.ndarray, box: np.ndarray) -> float:
    """The correlation, -1 to 1, of a face with its mirror image. It falls as the head turns."""
    left, top, right, bottom = np.maximum(box.round().astype(int), 0)
    face = picture[top:bottom, left:right]
    if face.size == 0:
        return 0.0
    face = cv2.resize(face, (32, 32), interpolation=cv2.INTER_AREA).reshape(32, 32, -1).mean(-1)
    face = face - face.mean()
    return float((face * face[:, ::-1]).sum() / max(np.square(face).sum(), 1e-9))


def face_depths(boxes: np.ndarray, camera: Camera) -> np.ndarray:
    """Roughly how far (N,) along the camera's axis the faces in `boxes` (N, 4) are, by size."""
    return camera.intrinsics[0, 0] * FACE_WIDTH / (boxes[:, 2] - boxes[:, 0])


def face_azimuths(boxes: np.ndarray, camera: Camera, rig: Rig) -> np.ndarray:
    """The azimuths (N,) of `boxes` (N, 4) about the rig's centre.

    Their depth matters only if the camera stands apart from the array.
    """
    middles = (boxes[:, :2] + boxes[:, 2:] - 1) / 2
    return rig.azimuth(camera.back_project(middles, face_depths(boxes, camera)))


def choose_speaker(faces: Sightings, azimuths: np.ndarray, voice: np.ndarray) -> np.ndarray:
    """For each frame (T,), the index of the speaker's face, or -1 if the frame has none.

    A face earns credit by staying in view, by its size, and above all by being where the `voice`
    (T,) is heard. So the choice holds through pauses, and moves when someone else takes over.
    """
    chosen = np.full(len(faces.frame_times), -1)
    lapse = np.diff(faces.frame_times, prepend=faces.frame_times[0] - 0.04).clip(max=0.2)
    heard = np.cos(azimuths - voice[faces.frame]) > math.cos(_VOICE_REACH)
    widths = faces.boxes[:, 2] - faces.boxes[:, 0]
    earned = lapse[faces.frame] * widths * np.where(heard, 10, 1)
    credit: dict[int, tuple[float, float]] = {}  # by identity: how much, and as of when
    best = np.zeros(len(chosen))
    for index, (frame, identity) in enumerate(zip(faces.frame, faces.identity, strict=True)):
        time = faces.frame_times[frame]
        amount, since = credit.get(identity, (0.0, time))
        amount = amount * math.exp((since - time) / _CREDIT_LIFE) + earned[index]
        credit[identity] = amount, time
        if amount > best[frame]:
            best[frame], chosen[frame] = amount, index
    return chosen


def measure_video(
    faces: Sightings, camera: Camera, rig: Rig, voice: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The `video.*` columns (T,) and the speaker's boxes (T, 4), NaN in frames with no face.

    `voice` (T,) is the azimuth heard at each frame, or NaN; it only chooses among several faces.
    """
    azimuths = face_azimuths(faces.boxes, camera, rig)
    chosen = choose_speaker(faces, azimuths, voice)
    columns = {
        "video.azimuth_deg": np.degrees(azimuths),
        "video.symmetry": faces.symmetry,
        "video.score": faces.scores,
        "video.size": faces.boxes[:, 2] - faces.boxes[:, 0],
        "video.faces": np.bincount(faces.frame)[faces.frame],
    }
    # Index -1 takes the NaN that is appended.
    picked = {name: np.append(column, np.nan)[chosen] for name, column in columns.items()}
    return picked, np.vstack([faces.boxes, np.full(4, np.nan)])[chosen]
