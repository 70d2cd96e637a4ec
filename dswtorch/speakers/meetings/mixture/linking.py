"""From paths in planes to people in a room: across cameras, absences and pauses."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from dswtorch.angles import wrap_degrees
from dswtorch.speakers.meetings.mixture.appearance import unlikeness
from dswtorch.speakers.meetings.mixture.likelihood import VOICE_NOISE
from dswtorch.speakers.meetings.mixture.planes import Picture
from dswtorch.speakers.meetings.scene import Scene

_MEETING = 0.15  # metres within which two rays to one mouth pass each other
_LEAST_SHARED = 5  # steps
_SAME_LOOKS = 0.2  # the unlikeness below which someone has come back
_SAME_SEAT = 10.0  # degrees within which a voice has resumed
_DEPTH_TRUST = 1e-3  # the weight of a face's size along its ray, against 1 across it
_LOG_STRETCHES, _SIZE_DOUBT = np.linspace(-0.4, 0.4, 33), 0.15
_VOTING_TIME, _VOTES = 0.4, 10.0  # seconds, and the log odds that an unbroken voice is worth


class Path(NamedTuple):
    """One speaker in one camera."""

    camera: str
    steps: np.ndarray  # (T,) increasing indices into the scene's times
    mouths: np.ndarray  # (T, 2) pixels
    places: np.ndarray  # (T, 3) metres, at the depth that the face's size and voice imply
    rays: np.ndarray  # (T, 3) unit vectors from the camera
    portrait: np.ndarray | None  # colour histograms

    @classmethod
    def of(
        cls,
        camera: str,
        steps: np.ndarray,
        faces: np.ndarray,
        portrait: np.ndarray | None,
        scene: Scene,
    ) -> "Path":
        """The path of `faces` (T, 3) in one of the scene's views."""
        plane = Picture(scene.views[camera].camera)
        reach = plane.places(faces[:, :2], faces[:, 2]) - plane.camera.position
        places = plane.camera.position + reach * _stretch(
            plane.camera.position, reach, steps, scene
        )
        rays = reach / np.linalg.norm(reach, axis=1, keepdims=True)
        return cls(camera, steps, faces[:, :2], places, rays, portrait)


def _stretch(start: np.ndarray, reach: np.ndarray, steps: np.ndarray, scene: Scene) -> np.ndarray:
    """Factors (T, 1) on the rays `reach` (T, 3) from `start` (3,) that put faces on their voices.

    A face's size gives its distance only roughly, so the directions heard around each step vote.
    """
    times, votes = scene.times[steps], np.zeros((len(steps), len(_LOG_STRETCHES)))
    for heard in scene.directions.values():
        during = (heard.time >= times[0]) & (heard.time <= times[-1])
        rows = times.searchsorted(heard.time[during] - scene.step / 2)
        points = start - heard.origin + np.exp(_LOG_STRETCHES)[:, None] * reach[rows, None]
        miss = np.arctan2(points[..., 1], points[..., 0]) - heard.azimuth[during, None]
        np.maximum.at(votes, rows, np.exp((np.cos(miss) - 1) / VOICE_NOISE**2))
    votes = gaussian_filter1d(votes, _VOTING_TIME / scene.step, axis=0)
    belief = softmax(_VOTES * votes - np.square(_LOG_STRETCHES / _SIZE_DOUBT) / 2, axis=1)
    return np.exp(belief @ _LOG_STRETCHES)[:, None]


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


def resume(paths: list[np.ndarray]) -> list[np.ndarray]:
    """Join paths (T, 2) of time and degrees where one starts near the end of an earlier one."""
    joined: list[np.ndarray] = []
    for path in sorted(paths, key=lambda path: path[0, 0]):
        ends = np.reshape([earlier[-1] for earlier in joined], (-1, 2))
        apart = abs(wrap_degrees(ends[:, 1] - path[0, 1]))
        apart[ends[:, 0] >= path[0, 0]] = np.inf
        if apart.min(initial=np.inf) < _SAME_SEAT:
            nearest = int(apart.argmin())
            joined[nearest] = np.vstack([joined[nearest], path])
        else:
            joined.append(path)
    return joined


def _recognition(first: Path, second: Path) -> float:
    """The agreement of two paths that share no step: just enough if they look the same."""
    if first.camera != second.camera or first.portrait is None or second.portrait is None:
        return 0
    unlike = float(unlikeness(first.portrait, second.portrait))
    return _LEAST_SHARED + 1 - unlike if unlike < _SAME_LOOKS else 0


def _agreement(first: Path, second: Path) -> float:
    """The shared steps at which the two can be one person, less those at which they cannot."""
    if first.steps[0] > second.steps[-1] or second.steps[0] > first.steps[-1]:
        return _recognition(first, second)
    _, i, j = np.intersect1d(first.steps, second.steps, return_indices=True)
    if first.camera == second.camera:
        return -2 * len(i)
    apart, normal = first.places[i] - second.places[j], np.cross(first.rays[i], second.rays[j])
    miss = abs((apart * normal).sum(1)) / (np.linalg.norm(normal, axis=1) + 1e-9)
    # Heads at one height give rays that nearly meet whoever they are, so the depths must agree too.
    return np.where((miss < _MEETING) & (np.linalg.norm(apart, axis=1) < 1.2), 1, -1).sum()
