"""Following heads: look near the last ones at a small size, and scan the picture seldom.

A head on which the detector finds no face, as when it turns away, is followed by its look.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.video.appearance import Backdrop, Look
from dswtorch.speakers.video.faces import FaceDetector, Faces

_PATCH_FACE = 36  # pixels across a face in the patch in which it is sought again
_MEMORY = 2.0  # seconds for which a head that has gone is sought where it was
_TURNED = 4.0  # seconds for which a head is followed with no sign of a face
_LIKENESS = 0.7  # the least correlation with its look
_INSIDE = 0.8  # the least share of a head that is in the picture
_COVERED = 0.5  # the share of a box in another that makes them one head
_PROVEN = 3  # detections before a look is trusted: a false face would be followed too
_MAX_HEADS = 20
_SEAM = 1 / 16  # of a panorama's width: the room that a head near an edge is given
_HINDSIGHT_BYTES = 300e6  # of pictures held


class _Scan(NamedTuple):
    side: int  # it sees the picture with the area of a square of this side
    following: float  # seconds between scans while every head is followed
    searching: float  # and while there is none, or one is missed
    eager: float  # and when every newcomer matters


_SCANS = (_Scan(240, 1, 0.3, 0.1), _Scan(555, 6, 2, 0.3), _Scan(1280, 30, 10, 3))


class Sighting(NamedTuple):
    identity: int  # the same for as long as the head is followed
    box: np.ndarray  # (4,) left, top, right, bottom
    score: float  # the detector's; 0 if it saw nothing
    detected: bool = True  # False if it was found by its look
    lapse: float = 0.0  # seconds for which it has been followed by its look
    hindsight: bool = False  # True if it was found by going back from a later frame


@dataclass
class _Head:
    identity: int
    box: np.ndarray
    look: Look
    last_seen: float
    last_face: float
    detections: int = 1


class FaceFollower:
    """Call it with each frame in order; it returns the heads of that frame.

    `eager` scans more often, for when every newcomer matters. With `wraps`, the picture's left
    edge meets its right, and the box of a head on that seam reaches beyond one of them.
    """

    def __init__(self, detector: FaceDetector, eager: bool = False, wraps: bool = False) -> None:
        self._detector, self._eager, self._wraps = detector, eager, wraps
        self._heads: list[_Head] = []
        self._identities = itertools.count()
        self._last_scan = dict.fromkeys(_SCANS, -math.inf)
        self._time, self._backdrop = -math.inf, Backdrop()

    def __call__(self, time: float, picture: np.ndarray) -> list[Sighting]:
        if not self._wraps:
            return self._follow(time, picture, 0)
        width = picture.shape[1]
        longer = np.concatenate([picture, picture[:, : round(2 * _SEAM * width)]], axis=1)
        seen = self._follow(time, longer, width)
        return [head._replace(box=_wrapped(head.box, 0, width)) for head in seen]

    def _follow(self, time: float, picture: np.ndarray, period: int) -> list[Sighting]:
        """If `picture` repeats after `period` pixels, heads are kept away from its two ends."""
        before, self._time = self._time, time
        heads = [head for head in self._heads if time - head.last_seen <= _MEMORY]
        # Where two heads meet, the one whose face showed last is in front.
        self._heads = sorted(heads, key=lambda head: -head.last_face)
        seen: list[Sighting] = []
        for head in self._heads:
            backdrop = self._backdrop if head.last_seen == before else None
            head.box = _wrapped(head.box, _SEAM * period, period)
            if found := self._find(head, time, picture, seen, backdrop):
                seen.append(found)
        content = seen and len(seen) == len(self._heads)
        for scan in _SCANS:
            every = scan.following if content else scan.searching
            if time - self._last_scan[scan] >= (scan.eager if self._eager else every):
                self._last_scan[scan] = time
                for box, score in zip(*self._scan(picture, scan), strict=True):
                    twins = (box + shift * np.array([1, 0, 1, 0]) for shift in (period, -period))
                    if period and any(_same_place(a, b.box) for a in twins for b in seen):
                        continue
                    self._adopt(_wrapped(box, _SEAM * period, period), score, time, picture, seen)
        self._backdrop.learn(time, picture, [head.box for head in seen])
        return seen

    def trace_back(self, first: Sighting, past: Iterable[tuple[Frame, list[Sighting]]]) -> None:
        """Add a head to the sightings of `past`, which runs backwards from its `first` frame."""
        frames = iter(past)
        (time, picture), seen = next(frames)
        backdrop = Backdrop()  # the usual one has taken in the head that nobody saw
        backdrop.learn(-time, picture, [other.box for other in seen])
        head = _Head(first.identity, first.box, Look(picture, first.box), time, time, _PROVEN)
        for (time, picture), seen in frames:
            if any(other.identity == head.identity for other in seen):
                return
            later = head.box
            if not (found := self._find(head, time, picture, seen, backdrop)):
                return
            is_still = np.abs(found.box - later).max() < 0.01 * (later[3] - later[1])
            if is_still and not found.detected and self._backdrop.shows(picture, found.box):
                return
            seen.append(found._replace(hindsight=True))
            backdrop.learn(-time, picture, [other.box for other in seen])

    def _find(
        self,
        head: _Head,
        time: float,
        picture: np.ndarray,
        seen: list[Sighting],
        backdrop: Backdrop | None,
    ) -> Sighting | None:
        """Move `head` to where it is in `picture`, unless another of `seen` is there.

        Without a `backdrop` only a face will do: a look goes stale once a frame is missed.
        """
        lapse = abs(time - head.last_seen)
        face, score = self._look_near(picture, head.box, lapse > 0.15, seen)
        if score >= self._detector.plausible:
            head.box, head.look, head.last_face = face, Look(picture, face), time
            head.last_seen, head.detections = time, head.detections + 1
            return Sighting(head.identity, face, score)
        if backdrop is None or head.detections < _PROVEN or abs(time - head.last_face) > _TURNED:
            return None
        box, likeness = head.look.find(picture, head.box)
        if (
            likeness < _LIKENESS
            or _overlap(_whole_head(box), np.array([0, 0, *picture.shape[1::-1]])) < _INSIDE
            or any(_same_head(box, other.box) for other in seen)
            or backdrop.shows(picture, box)
        ):
            return None
        # A faint face keeps the look from drifting.
        if score > 0 and _overlap(face, box) > _COVERED:
            box = box + (face - box) * score
        head.look.learn(picture, box, lapse)
        head.box, head.last_seen = box, time
        return Sighting(head.identity, box, 0.0, False, abs(time - head.last_face))

    def _scan(self, picture: np.ndarray, scan: _Scan) -> Faces:
        height, width = picture.shape[:2]
        side, widths = math.sqrt(height * width), None
        if index := _SCANS.index(scan):
            coarser = _SCANS[index - 1].side
            if side < coarser * (1.5 if index > 1 else 0):
                return Faces(np.empty((0, 4)), np.empty(0))
            # A finer scan looks only for the faces that are too small for the one before.
            widths = (0, 1.2 * self._detector.smallest * scan.side / coarser)
        scale = min(scan.side / side, 1.5)
        boxes, scores = self._detect(picture, np.array([0, 0, width, height]), scale, widths)
        keep = scores >= self._detector.plausible
        return Faces(boxes[keep], scores[keep])

    def _adopt(
        self,
        box: np.ndarray,
        scanned: float,
        time: float,
        picture: np.ndarray,
        seen: list[Sighting],
    ) -> None:
        """Add the face in `box` to `seen` if it is new, and a second, closer look confirms it."""
        faces = [other for other in seen if other.detected]
        if len(seen) >= _MAX_HEADS or any(_same_place(box, other.box) for other in faces):
            return
        face, score = self._look_near(picture, box, False, faces)
        if score < self._detector.plausible or max(score, scanned) < self._detector.convincing:
            return
        taken = {other.identity for other in faces}
        there = [h for h in self._heads if h.identity not in taken and _same_head(h.box, face)]
        if there:
            head = max(there, key=lambda head: head.last_seen)
            head.box, head.look, head.last_seen, head.last_face = (
                face,
                Look(picture, face),
                time,
                time,
            )
            seen[:] = [other for other in seen if other.identity != head.identity]
        else:
            head = _Head(next(self._identities), face, Look(picture, face), time, time)
            self._heads.append(head)
        seen.append(Sighting(head.identity, face, score))

    def _look_near(
        self, picture: np.ndarray, box: np.ndarray, missed: bool, seen: list[Sighting]
    ) -> tuple[np.ndarray, float]:
        """The best face about `box` that is none of `seen`, and its score; -inf if none."""
        width = max(box[2] - box[0], 0.8 * (box[3] - box[1]))  # a profile's box is narrow
        margin = width * np.array([-1, -0.6, 1, 0.6]) * (0.9 if missed else 0.5)
        widths = (self._detector.leeway[0] * _PATCH_FACE, self._detector.leeway[1] * _PATCH_FACE)
        faces = self._detect(picture, box + margin, _PATCH_FACE / width, widths)
        for face, score in zip(*faces, strict=True):
            is_part = face[3] - face[1] < 0.75 * (box[3] - box[1])  # such as an ear
            if not is_part and not any(_overlap(face, other.box) > _COVERED for other in seen):
                return face, float(score)
        return box, -math.inf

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
        boxes, scores = self._detector(patch, widths, faint=True)
        stretch = np.array([(right - left) / size[0], (bottom - top) / size[1]] * 2)
        return Faces(boxes * stretch + [left, top, left, top], scores)


def follow_heads(
    frames: Iterable[Frame], detector: FaceDetector, wraps: bool = False
) -> Iterator[tuple[float, list[Sighting]]]:
    """Each frame's time and heads, also those whose faces show only some seconds later."""
    follow = FaceFollower(detector, eager=True, wraps=wraps)
    past: deque[tuple[Frame, list[Sighting]]] = deque()
    for frame in frames:
        known = {head.identity for head in past[-1][1]} if past else set()
        past.append((frame, follow(*frame)))
        for head in past[-1][1]:
            if head.identity not in known and head.detected:
                follow.trace_back(head, reversed(past))
        while frame.time - past[0][0].time > _TURNED or (
            len(past) > 1 and len(past) * frame.picture.nbytes > _HINDSIGHT_BYTES
        ):
            oldest, heads = past.popleft()
            yield oldest.time, heads
    yield from ((frame.time, heads) for frame, heads in past)


def _wrapped(box: np.ndarray, start: float, period: int) -> np.ndarray:
    """`box`, moved by whole periods until its middle lies within one of `start`."""
    turns = ((box[0] + box[2]) / 2 - start) // period if period else 0
    return box - turns * period * np.array([1, 0, 1, 0])


def _same_place(box: np.ndarray, other: np.ndarray) -> bool:
    """Whether the middle of either box lies in the other."""
    apart = np.abs(box[:2] + box[2:] - other[:2] - other[2:])
    return bool((apart < np.maximum(box[2:] - box[:2], other[2:] - other[:2])).all())


def _whole_head(box: np.ndarray) -> np.ndarray:
    return np.tile(box[:2] + box[2:], 2) / 2 + (box[3] - box[1]) * np.array([-1, -1, 1, 1]) * 0.8


def _same_head(box: np.ndarray, other: np.ndarray) -> bool:
    return _overlap(_whole_head(box), _whole_head(other)) > 0.25


def _overlap(box: np.ndarray, other: np.ndarray) -> float:
    """The share of the smaller box that lies in the other."""
    shared = (np.minimum(box[2:], other[2:]) - np.maximum(box[:2], other[:2])).clip(0).prod()
    return shared / min((box[2:] - box[:2]).prod(), (other[2:] - other[:2]).prod())
