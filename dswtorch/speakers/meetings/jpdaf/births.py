"""Where a new track starts, given the measurements that no track has claimed.

Each function takes one step's scans (1, P, J), and how far each measurement is `free` (P, J).
"""

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from dswtorch.models.sensors import TimeDifference
from dswtorch.multitarget.modes import Modes
from dswtorch.multitarget.streams import Scans
from dswtorch.speakers.meetings import speaker_models as models
from dswtorch.speakers.meetings.scene import ARRAY_GAP
from dswtorch.speakers.meetings.speaker_models import VOICE_HEIGHT, VOICE_RANGE

_FREE = 0.7  # a measurement is unclaimed if it is at least this likely to belong to no track

_CELL = 0.15  # metres between the places that delays vote for
_REACH = 3.0  # metres from the middle of the microphones, at the least
_LAG = 1.5e-5  # seconds: the step to which a vote is rounded
_VOTE_WIDTH = 5e-5  # seconds
_MAJORITY = 0.3  # of the microphone pairs, beyond those that agree with any place by chance


Beliefs = tuple[np.ndarray, np.ndarray]  # means (N, Dx) and covariances (N, Dx, Dx)


def from_faces(scans: Scans, free: np.ndarray, modes: Modes) -> Beliefs:
    """A track for each unclaimed face, as far away as makes its box the size of a face."""
    assert scans.geometry is not None
    faces = scans.values.numpy()[0][free > _FREE]
    (cos, level), (sin, rise) = np.cos(faces[:, :2]).T, np.sin(faces[:, :2]).T
    # Along the ray, across it, and up from it.
    axes = [
        [cos * level, -sin, -cos * rise],
        [sin * level, cos, -sin * rise],
        [rise, 0 * sin, level],
    ]
    axes = (np.array(axes) * models.FACE_HEIGHT / np.exp(faces[:, 2])).transpose(2, 0, 1)
    root = np.zeros((len(faces), models.ROOM_STATE, 4))
    root[:, :3, :3] = axes * [models.SIZE_NOISE, models.MOUTH_NOISE, models.MOUTH_NOISE]
    # A larger face is further off.
    root[:, :3, 3], root[:, 6, 3] = (
        axes[..., 0] * models.FACE_HEIGHT_SPREAD,
        models.FACE_HEIGHT_SPREAD,
    )
    position = scans.geometry.numpy()[0, 0, :3] + axes[..., 0]
    return _at_rest(position, root @ root.swapaxes(1, 2), modes)


def from_directions(scans: Scans, free: np.ndarray, modes: Modes) -> Beliefs:
    """A track for each unclaimed azimuth of the scan that has the most."""
    scan = (free > _FREE).sum(-1).argmax()
    azimuth = scans.values.numpy()[0, scan][free[scan] > _FREE]
    if scans.geometry is None:
        return _at_rest(azimuth, np.full((len(azimuth), 1, 1), models.AZIMUTH_NOISE**2), modes)
    cos, sin, zero = np.cos(azimuth[:, 0]), np.sin(azimuth[:, 0]), np.zeros(len(azimuth))
    # Along the ray, across it, and up.
    axes = np.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, zero + 1]]).transpose(
        2, 0, 1
    )
    position = scans.geometry.numpy()[0, 0] + axes @ (VOICE_RANGE[0], 0, VOICE_HEIGHT[0])
    root = axes * (VOICE_RANGE[1], VOICE_RANGE[0] * models.AZIMUTH_NOISE, VOICE_HEIGHT[1])
    return _at_rest(position, root @ root.swapaxes(1, 2), modes)


class DelayVote:
    """A track at the place in the room that most pairs' unclaimed peaks agree on."""

    def __init__(self, receivers: np.ndarray, speed: float, modes: Modes) -> None:
        microphones = receivers.reshape(-1, 3)
        low, high = microphones.min(0), microphones.max(0)
        middle, half = (low + high) / 2, np.maximum((high - low) / 2, _REACH)
        cell = max(_CELL, half.max() / 40)
        # Microphones on one level cannot tell above from below.
        heights = np.arange(0.15 if high[2] - low[2] < 0.01 else -1.05, 1.1, 0.3)
        axes = [np.arange(-half[axis], half[axis] + cell, cell) for axis in (0, 1)]
        self.places = np.stack(np.meshgrid(*axes, heights), -1).reshape(-1, 3) + middle
        pairs = torch.tensor(receivers).flatten(1)[:, None]
        delays = TimeDifference(3, 1.0, speed=speed)(torch.tensor(self.places), pairs)
        lags = (delays[..., 0].numpy() / _LAG).round().astype(int)
        self.lags = np.arange(lags.min(), lags.max() + 1) * _LAG
        self.index = lags - lags.min() + len(self.lags) * np.arange(len(lags))[:, None]  # (P, G)
        arrays = connected_components(cdist(*[receivers.mean(1)] * 2) < ARRAY_GAP)[1]
        members = arrays == np.arange(arrays.max() + 1)[:, None]
        self.arrays, self.modes = (members / members.sum(1, keepdims=True)).astype("f"), modes

    def __call__(self, scans: Scans, free: np.ndarray) -> Beliefs:
        nowhere = _at_rest(self.places[:0], np.zeros((0, 3, 3)), self.modes)
        if free.max(-1).mean() < _MAJORITY:
            return nowhere
        apart = (np.nan_to_num(scans.values.numpy()[0]) - self.lags) / _VOTE_WIDTH
        closeness = (free[..., None] * np.exp(-(apart**2) / 2)).max(1).astype(np.float32)
        # One array alone gives only a direction, so the most convinced counts as the next.
        votes = self.arrays @ closeness.take(self.index)
        if len(votes) > 1:
            votes = np.minimum(votes, np.sort(votes, 0)[-2])
        votes = votes.mean(0)
        if votes.max() - votes.mean() < _MAJORITY * (1 - votes.mean()):
            return nowhere
        best = self.places[votes.argmax()]
        apart = self.places[votes > votes.max() - 0.05] - best
        covariance = apart.T @ apart / len(apart) + np.eye(3) * _CELL**2 / 2
        return _at_rest(best[None], covariance[None], self.modes)


def _at_rest(position: np.ndarray, known: np.ndarray, modes: Modes) -> Beliefs:
    """Whole states from positions (N, D), and the covariance `known` of their first numbers."""
    mean = modes.usual[None].repeat(len(position), 0)
    covariance = modes.unknown[None].repeat(len(position), 0)
    size, velocities = known.shape[-1], slice(modes.dims, 2 * modes.dims)
    mean[:, : modes.dims], covariance[:, :size, :size] = position, known
    covariance[:, velocities, velocities] = modes.unknown[velocities, velocities]
    return mean, covariance
