"""Lenses that see more than a pinhole can: rays to the picture's plane, and back.

A point of the plane is in focal lengths from the picture's centre. OpenCV's `fisheye` functions
stop short of 90° from the axis, so its model is written out here.
"""

import math
from collections.abc import Callable

import numpy as np

# The distance from the centre at which a ray lands, by its angle to the axis; and the reverse.
_ROUND: dict[str, tuple[Callable, Callable]] = {
    "fisheye": (lambda angle: angle, lambda radius: radius),
    "equisolid": (lambda a: 2 * np.sin(a / 2), lambda r: 2 * np.arcsin(np.minimum(r / 2, 1))),
    "stereographic": (lambda a: 2 * np.tan(a / 2), lambda r: 2 * np.arctan(r / 2)),
}
# A column is a longitude, and these give the row by the latitude; and the reverse.
PANORAMAS: dict[str, tuple[Callable, Callable]] = {
    "equirectangular": (lambda latitude: latitude, lambda row: row),
    "cylindrical": (np.tan, np.arctan),
}
NAMES = ("pinhole", *_ROUND, *PANORAMAS)
SYNONYMS = {"equidistant": "fisheye", "rectilinear": "pinhole", "perspective": "pinhole"}
WIDEST = {"pinhole": 179, "stereographic": 340}  # degrees across; the rest see all round
_ANGLES = np.linspace(0, math.pi, 4096)


def reach(lens: str, angle: float) -> float:
    """How far from the centre a level ray lands that is `angle` off the axis."""
    if lens == "pinhole":
        return math.tan(angle)
    return angle if lens in PANORAMAS else float(_ROUND[lens][0](angle))


def to_plane(lens: str, rays: np.ndarray, distortion: np.ndarray) -> np.ndarray:
    """Rays (N, 3) in the camera's axes to the plane (N, 2); NaN beyond the lens's rim."""
    x, y, z = rays.T
    if lens in PANORAMAS:
        return np.column_stack(
            [np.arctan2(x, z), PANORAMAS[lens][0](np.arctan2(y, np.hypot(x, z)))]
        )
    aside = np.hypot(x, y)
    bent = np.interp(np.arctan2(aside, z), *_bending(distortion), right=np.nan)
    return rays[:, :2] * (_ROUND[lens][0](bent) / aside.clip(1e-300))[:, None]


def to_rays(lens: str, points: np.ndarray, distortion: np.ndarray) -> np.ndarray:
    """Points (N, 2) of the plane to unit rays (N, 3)."""
    if lens in PANORAMAS:
        around, down = points[:, 0], PANORAMAS[lens][1](points[:, 1])
        level = np.cos(down)
        return np.column_stack([level * np.sin(around), np.sin(down), level * np.cos(around)])
    radius = np.linalg.norm(points, axis=1)
    angles, bent = _bending(distortion)
    angle = np.interp(_ROUND[lens][1](radius), bent, angles)
    return np.column_stack([points * (np.sin(angle) / radius.clip(1e-300))[:, None], np.cos(angle)])


def _bending(distortion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Angles, and the same under Kannala and Brandt's polynomial, up to where that folds back."""
    bent = _ANGLES * np.polynomial.polynomial.polyval(_ANGLES**2, [1, *distortion[:4]])
    rising = np.logical_and.accumulate(np.diff(bent, prepend=-1) > 0)
    return _ANGLES[rising], bent[rising]
