"""The video stream of a sequence table: the speaker's face, its azimuth and its reliability."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from dswtorch.errors import InputWarning
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.video.faces import FACE_WIDTH
from dswtorch.speakers.video.following import Sighting

COLUMNS = ("video.azimuth_deg", "video.symmetry", "video.score", "video.size", "video.faces")
_VOICE_REACH = math.radians(8)  # how near a voice must be to count for a face
_CREDIT_LIFE = 3.0  # seconds in which a face's claim to be the speaker fades by 1/e
_LOYALTY = 1.5  # how many times the speaker's credit another face needs to take over
# Seconds of voice at a face's mirror image that rouse suspicion: early on, and at the end.
_MIRRORED, _MIRRORED_IN_ALL = 5.0, 0.7


class Seen(NamedTuple):
    """The N heads of one picture."""

    time: float
    identities: list[int]
    boxes: np.ndarray  # (N, 4)
    rows: np.ndarray  # (N, 5) the `COLUMNS`
    reflections: np.ndarray  # (N,) the azimuths in degrees, were the picture mirrored


def measure_heads(
    time: float, picture: np.ndarray, heads: list[Sighting], camera: Camera, rig: Rig
) -> Seen:
    boxes = np.reshape([head.box for head in heads], (-1, 4))
    columns = [
        np.degrees(face_azimuths(boxes, camera, rig)),
        [symmetry(picture, box) for box in boxes],
        [head.score for head in heads],
        boxes[:, 2] - boxes[:, 0],
        [len(heads)] * len(heads),
    ]
    identities, reflections = [head.identity for head in heads], reflected(boxes, camera, rig)
    return Seen(time, identities, boxes, np.column_stack(columns), np.degrees(reflections))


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
    """Roughly the `back_project` depths (N,) of the faces in `boxes` (N, 4), by their size."""
    return camera.intrinsics[0, 0] * FACE_WIDTH / (boxes[:, 2] - boxes[:, 0])


def face_azimuths(boxes: np.ndarray, camera: Camera, rig: Rig) -> np.ndarray:
    """The azimuths (N,) of `boxes` (N, 4) about the rig's centre.

    Their depth matters only if the camera stands apart from the array.
    """
    middles = (boxes[:, :2] + boxes[:, 2:] - 1) / 2
    return rig.azimuth(camera.back_project(middles, face_depths(boxes, camera)))


def reflected(boxes: np.ndarray, camera: Camera, rig: Rig) -> np.ndarray:
    """The `face_azimuths` (N,) that hold if the rig is wrong about the camera's mirroring."""
    return face_azimuths(boxes, replace(camera, mirrored=not camera.mirrored), rig)


class MirrorCheck:
    """Warns once if voices keep coming from where the faces would be in the mirror image."""

    def __init__(self, source: str) -> None:
        self._source, self._time, self._warned = source, -math.inf, False
        self._direct = self._mirrored = 0.0  # seconds of voice that only one of the two explains

    def __call__(
        self, time: float, faces: np.ndarray, reflections: np.ndarray, voices: np.ndarray
    ) -> None:
        """Take one picture's `faces` and `reflections` (N,), and its `voices` (K,), in degrees."""
        lapse, self._time = min(time - self._time, 0.2), time
        direct, mirrored = (
            (np.cos(np.radians(places[:, None] - voices)) > math.cos(_VOICE_REACH)).any()
            for places in (faces, reflections)
        )
        self._direct += lapse * (direct and not mirrored)
        self._mirrored += lapse * (mirrored and not direct)
        self._judge(_MIRRORED)

    def finish(self) -> None:
        self._judge(_MIRRORED_IN_ALL)

    def _judge(self, least: float) -> None:
        if not self._warned and self._mirrored > least + 4 * self._direct:
            self._warned = True
            message = (
                f"{self._source}: the voice comes from the mirror image of the face's place; check "
                "the camera's `mirrored` (true for many webcams), and the order of the microphones"
            )
            warnings.warn(message, InputWarning, stacklevel=2)


@dataclass
class _Claim:
    credit: float
    first_seen: float
    last_seen: float


class SpeakerChoice:
    """Says, picture by picture, which head is the speaker's.

    A head earns credit by staying in view, by its size, and above all by being where the voice is
    heard. So the choice holds through pauses, and moves when someone else takes over.
    """

    def __init__(self) -> None:
        self._claims: dict[int, _Claim] = {}
        self._speaker, self._time = -1, -math.inf

    def __call__(self, seen: Seen, voice_deg: float) -> int | None:
        """An index into `seen`, or None while the speaker is out of sight."""
        time, fading = seen.time, math.exp((self._time - seen.time) / _CREDIT_LIFE)
        lapse, self._time = min(time - self._time, 0.2), time
        claims = self._claims = {k: v for k, v in self._claims.items() if time - v.last_seen < 30}
        for claim in claims.values():
            claim.credit *= fading
        heard = np.cos(np.radians(seen.rows[:, 0] - voice_deg)) > math.cos(_VOICE_REACH)
        earned = lapse * np.sqrt(seen.boxes[:, 3] - seen.boxes[:, 1]) * np.where(heard, 10, 1)
        for identity, amount in zip(seen.identities, earned, strict=True):
            claim = claims.setdefault(identity, _Claim(0.0, time, time))
            claim.credit, claim.last_seen = claim.credit + amount, time
        if speaker := claims.get(self._speaker):
            # A head that was never in view beside the speaker's may be the speaker's, come back.
            rivals = [
                identity
                for identity in seen.identities
                if claims[identity].credit > _LOYALTY * speaker.credit
                or claims[identity].first_seen > speaker.last_seen
            ]
        else:
            rivals = seen.identities
        if rivals:
            self._speaker = max(rivals, key=lambda one: claims[one].credit)
            claims[self._speaker].credit = max(claims[one].credit for one in seen.identities)
        return seen.identities.index(self._speaker) if self._speaker in seen.identities else None
