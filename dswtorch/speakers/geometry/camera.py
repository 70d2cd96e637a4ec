"""A camera's geometry: points to pixels, and pixels to directions."""

import math
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from dswtorch.errors import InputError
from dswtorch.speakers.geometry import lenses

_SHAPE_TOLERANCE = 0.02  # encoders round a picture's sides to even numbers or to blocks


@dataclass(frozen=True, eq=False)
class Camera:
    """OpenCV's model: the camera's x points right, y down and z into the scene."""

    size: tuple[int, int]  # width, height
    intrinsics: np.ndarray  # (3, 3)
    world_to_camera: np.ndarray  # (3, 4), applied to [x, y, z, 1]
    distortion: np.ndarray = field(default_factory=lambda: np.zeros(4))
    start_time: float = 0.0  # when its video starts, on the audio clock
    fps: float | None = None  # for boxes that come without their video
    calibrated: bool = True  # False if only the field of view is known: any picture shape fits
    lens: str = "pinhole"  # one of `lenses.NAMES`
    mirrored: bool = False  # left and right are swapped in its pictures, as in a webcam's preview

    @classmethod
    def from_fov(
        cls,
        fov: float,
        size: tuple[int, int] = (640, 480),
        position: np.ndarray | tuple[float, float, float] = (0.0, 0.0, 0.0),
        yaw: float = 0.0,
        pitch: float = 0.0,
        lens: str = "pinhole",
    ) -> "Camera":
        """An ideal camera that sees `fov` radians across, looking along +x unless turned."""
        width, height = size
        focal = width / 2 / lenses.reach(lens, fov / 2)
        intrinsics = np.array(
            [[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]]
        )
        return cls(size, intrinsics, pose(position, yaw, pitch), calibrated=False, lens=lens)

    @property
    def position(self) -> np.ndarray:
        """(3,) metres."""
        return -np.linalg.solve(self.world_to_camera[:, :3], self.world_to_camera[:, 3])

    @property
    def yaw(self) -> float:
        """The azimuth along which the camera looks."""
        return math.atan2(self.world_to_camera[2, 1], self.world_to_camera[2, 0])

    @property
    def wraps(self) -> bool:
        """Whether the picture goes all the way round, so that its left edge meets its right."""
        return (
            self.lens in lenses.PANORAMAS and self.size[0] > 0.99 * math.tau * self.intrinsics[0, 0]
        )

    def resized(self, size: tuple[int, int], source: str = "video", stretch: float = 1) -> "Camera":
        """The same camera for pictures of another `size`, which may be `stretch` times wider."""
        across, down = size[0] / self.size[0], size[1] / self.size[1]
        if not self.calibrated:
            down = across
        elif min(abs(across / down / shape - 1) for shape in (1, stretch)) > _SHAPE_TOLERANCE:
            raise InputError(
                f"{source}: the picture is {size[0]}x{size[1]}, but the camera was calibrated at "
                f"{self.size[0]}x{self.size[1]}, another shape; was it cropped or turned?"
            )
        scale = np.array([across, down])
        intrinsics = self.intrinsics.copy()
        intrinsics[:2, :2] *= scale[:, None]
        off_centre = self.intrinsics[:2, 2] - (np.array(self.size) - 1) / 2
        intrinsics[:2, 2] = (np.array(size) - 1) / 2 + off_centre * scale
        return replace(self, size=size, intrinsics=intrinsics)

    def to_camera(self, points: np.ndarray) -> np.ndarray:
        """World points (..., 3) in the camera's axes (..., 3)."""
        return points @ self.world_to_camera[:, :3].T + self.world_to_camera[:, 3]

    def depth(self, points: np.ndarray) -> np.ndarray:
        """(...): what divides the size of things at `points` (..., 3) in the picture.

        For a pinhole it is measured along the camera's axis, and for other lenses along the ray.
        """
        local = self.to_camera(points)
        return local[..., 2] if self.lens == "pinhole" else np.linalg.norm(local, axis=-1)

    def project(self, points: np.ndarray) -> np.ndarray:
        """Points (..., 3) to pixels (..., 2). NaN where the lens cannot see."""
        local = self.to_camera(np.asarray(points, dtype=float)).reshape(-1, 3) * self._handedness
        if self.lens == "pinhole":
            pixels = self._through_pinhole(local)
        else:
            flat = lenses.to_plane(self.lens, local, self.distortion)
            pixels = flat @ self.intrinsics[:2, :2].T + self.intrinsics[:2, 2]
        return pixels.reshape(*np.shape(points)[:-1], 2)

    def back_project(self, pixels: np.ndarray, depth: np.ndarray | float = 1.0) -> np.ndarray:
        """Pixels (N, 2) at `depth` (N,) metres, as world points (N, 3)."""
        if self.lens == "pinhole":
            rays = np.column_stack([self._undistort(pixels), np.ones(len(pixels))])
        else:
            flat = (pixels - self.intrinsics[:2, 2]) @ np.linalg.inv(self.intrinsics[:2, :2]).T
            rays = lenses.to_rays(self.lens, flat, self.distortion)
        local = rays * self._handedness * np.reshape(depth, (-1, 1))
        return self.position + local @ np.linalg.inv(self.world_to_camera[:, :3]).T

    @property
    def _handedness(self) -> np.ndarray:
        return np.array([-1.0 if self.mirrored else 1.0, 1.0, 1.0])

    def _through_pinhole(self, local: np.ndarray) -> np.ndarray:
        pixels = np.full((len(local), 2), np.nan)
        visible = local[:, 2] > 1e-6
        if self.distortion.any():
            # A distortion polynomial folds points from far outside back into the picture.
            corners = self._undistort(np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * self.size)
            reach = 1.2 * np.linalg.norm(corners, axis=1).max()
            visible &= np.linalg.norm(local[:, :2], axis=1) < reach * local[:, 2]
        if visible.any():
            still = np.zeros(3)
            found, _ = cv2.projectPoints(
                local[visible], still, still, self.intrinsics, self.distortion
            )
            pixels[visible] = found[:, 0]
        return pixels

    def _undistort(self, pixels: np.ndarray) -> np.ndarray:
        if len(pixels) == 0:
            return np.empty((0, 2))
        until = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-6)
        points = np.ascontiguousarray(pixels, dtype=float).reshape(-1, 1, 2)
        return cv2.undistortPointsIter(
            points, self.intrinsics, self.distortion, np.eye(3), np.eye(3), until
        )[:, 0]


def pose(
    position: np.ndarray | tuple[float, float, float], yaw: float = 0.0, pitch: float = 0.0
) -> np.ndarray:
    """`world_to_camera` (3, 4) of an upright camera; a positive `pitch` looks up."""
    level = math.cos(pitch)
    forward = np.array([level * math.cos(yaw), level * math.sin(yaw), math.sin(pitch)])
    right = np.array([math.sin(yaw), -math.cos(yaw), 0.0])
    rotation = np.stack([right, np.cross(forward, right), forward])
    return np.column_stack([rotation, -rotation @ np.asarray(position, dtype=float)])
