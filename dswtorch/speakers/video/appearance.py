"""Finding a head again by how it looked a moment ago, when no detector sees a face on it."""

import math

import cv2
import numpy as np

_SIDE = 24  # pixels across the remembered head
_REACH = 10  # of those pixels, by which it may move in a frame
_MARGIN = 1.6  # of a face's height: the whole head, whose outline changes little as it turns
_GROWTHS = (1.0, 0.96, 1.04)
_LEARNING = 0.12  # seconds in which the look takes on a change
_FADED = 0.5  # of its first contrast: what is left of a head that was hidden bit by bit
_BACKDROP_WIDTH = 480  # pixels, at most
_BACKDROP_LIFE = 4.0  # seconds in which it takes on a change
_BACKDROP_STEP = 0.25  # seconds between looks at it
_BACKDROP_LIKENESS = 0.85


class Look:
    """A small picture of a head, which changes with it."""

    def __init__(self, picture: np.ndarray, box: np.ndarray) -> None:
        self._template = _cut(picture, box, 0)
        self._first_contrast = _contrast(self._template)

    def find(self, picture: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, float]:
        """The best place (4,) near `box`, and its correlation with the look."""
        middle, sides = (box[:2] + box[2:]) / 2, box[2:] - box[:2]
        best = box, -1.0
        for growth in _GROWTHS:
            half = np.concatenate([-sides, sides]) * growth / 2
            around = _cut(picture, np.tile(middle, 2) + half, _REACH)
            scores = cv2.matchTemplate(around, self._template, cv2.TM_CCOEFF_NORMED)
            _, score, _, (u, v) = cv2.minMaxLoc(scores)
            if score > best[1]:
                top = np.array([u + _summit(scores[v], u), v + _summit(scores[:, u], v)])
                shift = (top - _REACH) * sides[1] * growth * _MARGIN / _SIDE
                best = np.tile(middle + shift, 2) + half, score
        faded = _contrast(_cut(picture, best[0], 0)) <= _FADED * self._first_contrast
        return (box, -1.0) if faded else best

    def learn(self, picture: np.ndarray, box: np.ndarray, lapse: float) -> None:
        self._template += (_cut(picture, box, 0) - self._template) * -np.expm1(-lapse / _LEARNING)


class Backdrop:
    """What the camera sees where no head is. A look that has slid off its head finds this."""

    def __init__(self) -> None:
        self._mean = np.empty(0, np.float32)
        self._scale, self._time = 1.0, -math.inf

    def learn(self, time: float, picture: np.ndarray, heads: list[np.ndarray]) -> None:
        """Take in `picture`, but for the boxes (4,) of `heads` and their shoulders."""
        if time - self._time < _BACKDROP_STEP:
            return
        self._scale = min(_BACKDROP_WIDTH / picture.shape[1], 1)
        small = cv2.resize(picture, None, None, self._scale, self._scale, cv2.INTER_AREA)
        free = np.ones(small.shape[:2], np.uint8)
        for box in heads:
            wider = (box + (box[3] - box[1]) * np.array([-0.8, -0.5, 0.8, 2])) * self._scale
            left, top, right, bottom = wider.round().astype(int).clip(0)
            free[top:bottom, left:right] = 0
        if self._mean.shape != small.shape:
            self._mean = np.zeros(small.shape, np.float32)
        share, self._time = -math.expm1((self._time - time) / _BACKDROP_LIFE), time
        cv2.accumulateWeighted(small, self._mean, share, free)

    def shows(self, picture: np.ndarray, box: np.ndarray) -> bool:
        """Whether `box` of `picture` holds only what is always there."""
        usual, now = _cut(self._mean, box * self._scale, 0), _cut(picture, box, 0)
        return cv2.matchTemplate(usual, now, cv2.TM_CCOEFF_NORMED).item() > _BACKDROP_LIKENESS


def _cut(picture: np.ndarray, box: np.ndarray, border: int) -> np.ndarray:
    """The head in `box` at `_SIDE` pixels, with `border` more all round."""
    side = _SIDE + 2 * border
    # Sampled finely and then averaged, since a warp alone would alias.
    fine = min(math.ceil((box[3] - box[1]) / _SIDE), 4)
    step = (box[3] - box[1]) * _MARGIN / _SIDE / fine
    corner = (box[:2] + box[2:] - 1 - step * (side * fine - 1)) / 2
    patch = cv2.warpAffine(
        picture,
        np.column_stack([step * np.eye(2), corner]),
        (side * fine, side * fine),
        flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
        borderMode=cv2.BORDER_REPLICATE,
    )
    return cv2.resize(patch, (side, side), interpolation=cv2.INTER_AREA).astype(np.float32)


def _contrast(patch: np.ndarray) -> float:
    return float(patch.std(axis=(0, 1)).mean())


def _summit(scores: np.ndarray, at: int) -> float:
    """How far from `at` the top of a parabola through its neighbours lies."""
    if not 0 < at < len(scores) - 1:
        return 0.0
    before, top, after = scores[at - 1 : at + 2]
    return float(0.5 * (after - before) / max(2 * top - before - after, 1e-9))
