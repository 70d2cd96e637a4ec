"""Finding faces fast: look near the last ones at a small size, and scan the picture seldom."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from dswtorch.speakers.video.faces import FaceDetector, Faces

_PATCH_FACE = 36  # pixels across a face in the patch in which it is sought again
_MEMORY = 2.0  # seconds for which a face that has gone is sought where it was
_MAX_FACES = 6
_COARSE, _FINE = 240, 555  # a scan sees the picture with the area of a square of this side
# Seconds between scans while every face is followed, and while there is none or one is missed.
_FOLLOWING = {_COARSE: 1.0, _FINE: 6.0}
_SEARCHING = {_COARSE: 0.3, _FINE: 2.0}


class Sighting(NamedTuple):
    identity: int  # the same for as long as the face is followed
    box: np.ndarray  # (4,) left, top, right, bottom
    score: float


@dataclass
class _Followed:
    identity: int
    box: np.ndarray
    last_seen: float


class FaceFollower:
    """Call it with each frame in order; it returns the faces of that frame."""

    def __init__(self, detector: FaceDetector) -> None:
        self._detector = detector
        self._faces: list[_Followed] = []
        self._identities = itertools.count()
        self._last_scan = {_COARSE: -math.inf, _FINE: -math.inf}

    def __call__(self, time: float, picture: np.ndarray) -> list[Sighting]:
        self._faces = [face for face in self._faces if time - face.last_seen <= _MEMORY]
        seen: list[Sighting] = []
        for face in self._faces:
            found = self._look_near(picture, face.box, missed=time - face.last_seen > 0.15)
            if found and not any(_same_place(found[0], other.box) for other in seen):
                face.box, face.last_seen = found[0], time
                seen.append(Sighting(face.identity, *found))
        schedule = _FOLLOWING if seen and len(seen) == len(self._faces) else _SEARCHING
        for side, every in schedule.items():
            if time - self._last_scan[side] >= every:
                self._last_scan[side] = time
                self._adopt(self._scan(picture, side), time, picture, seen)
        return seen

    def _scan(self, picture: np.ndarray, side: int) -> np.ndarray:
        height, width = picture.shape[:2]
        scale = min(side / math.sqrt(height * width), 1.5)
        # The fine scan looks only for the faces that are too small for the coarse one.
        widths = (0, 1.2 * self._detector.smallest * _FINE / _COARSE) if side == _FINE else None
        return self._detect(picture, np.array([0, 0, width, height]), scale, widths).boxes

    def _adopt(
        self, boxes: np.ndarray, time: float, picture: np.ndarray, seen: list[Sighting]
    ) -> None:
        """Add to `seen` the new faces among `boxes` that a second, closer look confirms."""
        for box in boxes:
            if len(seen) >= _MAX_FACES or any(_same_place(box, other.box) for other in seen):
                continue
            found = self._look_near(picture, box, missed=False)
            if found and found[1] >= self._detector.convincing:
                self._faces = [
                    face
                    for face in self._faces
                    if face.last_seen == time or not _same_place(face.box, box)
                ]
                self._faces.append(_Followed(next(self._identities), found[0], time))
                seen.append(Sighting(self._faces[-1].identity, *found))

    def _look_near(
        self, picture: np.ndarray, box: np.ndarray, missed: bool
    ) -> tuple[np.ndarray, float] | None:
        width = box[2] - box[0]
        margin = width * np.array([-1, -0.6, 1, 0.6]) * (0.9 if missed else 0.5)
        widths = (0.78 * _PATCH_FACE, 1.3 * _PATCH_FACE)
        boxes, scores = self._detect(picture, box + margin, _PATCH_FACE / width, widths)
        return (boxes[0], float(scores[0])) if len(boxes) else None

    def _detect(
        self,
        picture: np.ndarray,
        region: np.ndarray,
        scale: float,
        widths: tuple[float, float] | None,
    ) -> Faces:
        """Faces in `region` of the picture, sought at `scale`, in the picture's own pixels."""
        left, top, right, bottom = np.clip(region.round().astype(int), 0, picture.shape[1::-1] * 2)
        size = (round((right - left) * scale), round((bottom - top) * scale))
        if min(size) < self._detector.smallest:
            return Faces(np.empty((0, 4)), np.empty(0))
        method = cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR
        patch = cv2.resize(picture[top:bottom, left:right], size, interpolation=method)
        boxes, scores = self._detector(patch, widths)
        stretch = np.array([(right - left) / size[0], (bottom - top) / size[1]] * 2)
        return Faces(boxes * stretch + [left, top, left, top], scores)


def _same_place(box: np.ndarray, other: np.ndarray) -> bool:
    """Whether the middle of either box lies in the other."""
    apart = np.abs(box[:2] + box[2:] - other[:2] - other[2:])
    return bool((apart < np.maximum(box[2:] - box[:2], other[2:] - other[:2])).all())
