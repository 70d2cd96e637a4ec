"""The plane in which speakers are tracked: a camera's picture, or without one a panorama.

A face is three numbers in it: the mouth's u and v, and the face's height.
"""

from dataclasses import dataclass

import numpy as np

from dswtorch.angles import wrap_degrees
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.meetings.speaker_models import FACE_HEIGHT

VOICE_SIZE = 20.0  # degrees: the face that a direction stands for in a panorama


@dataclass(frozen=True)
class Picture:
    camera: Camera
    acceleration = 8.0  # the spread that a speed gains in a second, in face heights a second
    has_depth = True  # so two speakers may stand at one point of it

    def offsets(self, points: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """`points` (N, 2) as seen from `origin` (2,)."""
        return points - origin

    def contains(self, point: np.ndarray) -> bool:
        return bool(((point >= 0) & (point < self.camera.size)).all())

    def places(self, mouths: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
        """World points (N, 3) of `mouths` (N, 2), at the depth that the faces' `sizes` imply."""
        return self.camera.back_project(mouths, self.camera.intrinsics[1, 1] * FACE_HEIGHT / sizes)

    def azimuths(self, mouths: np.ndarray, size: float, array: np.ndarray) -> np.ndarray:
        """The azimuths (N,) from the point `array` (3,): this maps directions onto the picture."""
        x, y, _ = (self.places(mouths, size) - array).T
        return np.arctan2(y, x)


class Panorama:
    """u is the azimuth in degrees, and goes round; v means nothing."""

    acceleration = 1.0
    has_depth = False

    def offsets(self, points: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return wrap_degrees(points - origin)

    def contains(self, point: np.ndarray) -> bool:
        return True

    def azimuths(self, mouths: np.ndarray, size: float, array: np.ndarray) -> np.ndarray:
        return np.radians(mouths[:, 0])


Plane = Picture | Panorama
