"""Face detectors that return every face of a picture."""

import warnings
from pathlib import Path
from typing import NamedTuple, Protocol

import cv2
import numpy as np

from dswtorch.data.decoding import check_file
from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.video import hub

FACE_WIDTH = 0.18  # metres across a detector's box, for a typical adult
VIOLA_JONES = "viola_jones"  # in place of a model's file
_FAINT = 0.2  # YuNet gives the back of a head about this score


class Faces(NamedTuple):
    boxes: np.ndarray  # (N, 4) left, top, right, bottom; the picture spans 0..W and 0..H
    scores: np.ndarray  # (N,) on the detector's own scale


class FaceDetector(Protocol):
    colour: bool  # whether it wants RGB rather than grey pictures
    smallest: int  # the narrowest face that it finds, in pixels
    plausible: float  # the score that will do for a face where one is expected
    convincing: float  # the score that few things but a face reach
    leeway: tuple[float, float]  # by how much a face's box may shrink and grow in a frame

    def __call__(
        self, picture: np.ndarray, widths: tuple[float, float] | None = None, faint: bool = False
    ) -> Faces:
        """All faces of a uint8 picture, and with `faint` also those under `plausible`.

        `widths` may narrow the search to a range of sizes.
        """


def face_detector(model: str | Path | None = None) -> FaceDetector:
    """YuNet, from the ONNX file `model` or else from the hub. Failing that, Viola-Jones."""
    if model == VIOLA_JONES:
        return ViolaJones()
    try:
        return YuNet(hub.fetch_yunet() if model is None else model)
    except hub.Unavailable as cause:
        message = (
            f"the face detector YuNet cannot be fetched ({cause}), so Viola-Jones is used, which "
            f"misses small and turned faces; get {hub.FILE} from huggingface.co/{hub.REPOSITORY} "
            "and name it in face_file="
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return ViolaJones()


class ViolaJones:
    """OpenCV's cascade for frontal faces. The score is the last stage's sum, about 0 to 14."""

    colour = False
    smallest = 24
    plausible = -100.0  # whatever passes the cascade
    convincing = 3.0
    leeway = (0.78, 1.3)

    def __init__(self) -> None:
        folder = Path(cv2.__file__).parent / "data"
        self._cascade = cv2.CascadeClassifier(str(folder / "haarcascade_frontalface_default.xml"))

    def __call__(
        self, picture: np.ndarray, widths: tuple[float, float] | None = None, faint: bool = False
    ) -> Faces:
        low, high = (round(width) for width in widths or (0, 0))
        boxes, _, scores = self._cascade.detectMultiScale3(
            picture,
            scaleFactor=1.12 if widths else 1.2,
            minNeighbors=3,
            minSize=(low, low),
            maxSize=(high, high),
            outputRejectLevels=True,
        )
        return _faces(np.reshape(boxes, (-1, 4)), np.ravel(scores))


class YuNet:
    """A small network that also finds turned and tiny faces. The score is a probability."""

    colour = True
    smallest = 16
    plausible = 0.6
    convincing = 0.7
    leeway = (0.6, 1.7)  # a profile is narrower

    def __init__(self, model: str | Path) -> None:
        check_file(model)
        try:
            weights = np.fromfile(model, np.uint8)  # OpenCV cannot open every path by name
            self._network = cv2.FaceDetectorYN.create(
                "onnx", weights, np.empty(0, np.uint8), (32, 32), _FAINT
            )
            self(np.zeros((32, 32, 3), np.uint8))
        except cv2.error:
            raise InputError(f"{model}: is not a YuNet model in ONNX form") from None

    def __call__(
        self, picture: np.ndarray, widths: tuple[float, float] | None = None, faint: bool = False
    ) -> Faces:
        self._network.setInputSize((picture.shape[1], picture.shape[0]))
        _, rows = self._network.detect(cv2.cvtColor(picture, cv2.COLOR_RGB2BGR))
        rows = np.empty((0, 15)) if rows is None else rows
        if not faint:
            rows = rows[rows[:, -1] >= self.plausible]
        if widths:
            rows = rows[(rows[:, 2] >= widths[0]) & (rows[:, 2] <= widths[1])]
        return _faces(rows[:, :4], rows[:, -1])


def _faces(corners_and_sides: np.ndarray, scores: np.ndarray) -> Faces:
    boxes = corners_and_sides.astype(float)
    boxes[:, 2:] += boxes[:, :2]
    order = np.lexsort((boxes[:, 0], -scores))  # threads return them in any order
    return Faces(boxes[order], scores[order].astype(float))
