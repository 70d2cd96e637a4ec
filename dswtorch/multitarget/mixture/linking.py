"""Joining the paths that several cameras have of one person. The paper has a single camera."""

import itertools
from typing import NamedTuple

import numpy as np

from dswtorch.multitarget.mixture.planes import Picture

_MEETING = 0.15  # metres within which two rays to one mouth pass each other
_LEAST_SHARED = 5  # steps
_DEPTH_TRUST = 1e-3  # the weight of a face's size along its ray, against 1 across it


class Path(NamedTuple):
    """One speaker in one camera."""

    camera: str
    steps: np.ndarray  # (T,) increasing indices into the scene's times
    mouths: np.ndarray  # (T, 2) pixels
    places: np.ndarray  # (T, 3) metres, at the depth that the face's size implies
    rays: np.ndarray  # (T, 3) unit vectors from the camera

    @classmethod
    def of(cls, camera: str, plane: Picture, steps: np.ndarray, faces: np.ndarray) -> "Path":
        places = plane.places(faces[:, :2], faces[:, 2])
        rays = places - plane.camera.position
        return cls(
            camera, steps, faces[:, :2], places, rays / np.linalg.norm(rays, axis=1)[:, None]
        )


def link(paths: list[Path]) -> list[list[Path]]:
    """Group the paths by person. The pairs whose rays meet for longest are joined first."""
    agreement = np.zeros((len(paths), len(paths)))
    for (i, first), (j, second) in itertools.combinations(enumerate(paths), 2):
        agreement[i, j] = agreement[j, i] = _agreement(first, second)
    groups = [[index] for index in range(len(paths))]
    while agreement.size and agreement.max() >= _LEAST_SHARED:
        keep, drop = divmod(int(agreement.argmax()), len(paths))
        groups[keep], groups[drop] = groups[keep] + groups[drop], []
        agreement[keep] = agreement[:, keep] = agreement[keep] + agreement[drop]
        agreement[drop] = agreement[:, drop] = agreement[keep, keep] = -np.inf
    return [[paths[index] for index in group] for group in groups if group]


def locate(paths: list[Path]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps (T,), the points (T, 3) nearest to all rays, and how many cameras saw each (T,)."""
    steps = np.unique(np.concatenate([path.steps for path in paths]))
    information, pull = np.zeros((len(steps), 3, 3)), np.zeros((len(steps), 3, 1))
    cameras = {path.camera: np.zeros(len(steps), int) for path in paths}
    for path in paths:
        rows = steps.searchsorted(path.steps)
        across = np.eye(3) - (1 - _DEPTH_TRUST) * path.rays[:, :, None] * path.rays[:, None]
        information[rows] += across
        pull[rows] += across @ path.places[..., None]
        cameras[path.camera][rows] = 1
    return steps, np.linalg.solve(information, pull)[..., 0], np.sum(list(cameras.values()), 0)


def _agreement(first: Path, second: Path) -> float:
    """The shared steps at which the two can be one person, less those at which they cannot."""
    if first.steps[0] > second.steps[-1] or second.steps[0] > first.steps[-1]:
        return 0
    _, i, j = np.intersect1d(first.steps, second.steps, return_indices=True)
    if first.camera == second.camera:
        return -2 * len(i)
    apart, normal = first.places[i] - second.places[j], np.cross(first.rays[i], second.rays[j])
    miss = abs((apart * normal).sum(1)) / (np.linalg.norm(normal, axis=1) + 1e-9)
    # Heads at one height give rays that nearly meet whoever they are, so the depths must agree too.
    return np.where((miss < _MEETING) & (np.linalg.norm(apart, axis=1) < 1.2), 1, -1).sum()
