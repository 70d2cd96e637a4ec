"""Where a new track starts, given the measurements that no track has claimed.

Each function takes one step's scans (1, P, J), and how far each measurement is `free` (P, J).
"""

import math

import numpy as np
import torch
from torch import Tensor

from dswtorch.filters.steps import Belief
from dswtorch.models.noise import cholesky
from dswtorch.models.sensors import TimeDifference
from dswtorch.multitarget.streams import Scans
from dswtorch.speakers.meetings import speaker_models as models
from dswtorch.speakers.meetings.speaker_models import VOICE_HEIGHT, VOICE_RANGE

_FREE = 0.7  # a measurement is unclaimed if it is at least this likely to belong to no track

_CELL = 0.15  # metres between the places that delays vote for
_REACH = 3.0  # metres from the middle of the microphones, at the least
_LAG = 1.5e-5  # seconds: the step to which a vote is rounded
_VOTE_WIDTH = 5e-5  # seconds
_MAJORITY = 0.4  # of the microphone pairs, beyond those that agree with any place by chance


def from_faces(scans: Scans, free: Tensor, speeds: tuple[float, ...]) -> Belief:
    """A track for each unclaimed face, as far away as makes its box the size of a face."""
    assert scans.geometry is not None
    faces, pose = scans.values[0][free > _FREE], scans.geometry[0, 0, :12].view(3, 4)
    to_world = pose[:, :3].inverse()
    depth = models.FACE_HEIGHT / faces[:, 2:].exp()
    ray = depth * torch.cat([faces[:, :2], torch.ones_like(depth)], -1) @ to_world.mT
    across = depth[..., None] * to_world[:, :2] * models.MOUTH_NOISE
    root = torch.cat([across, ray[..., None] * models.SIZE_NOISE], -1)
    mean, root = _at_rest(ray - to_world @ pose[:, 3], root, speeds)
    root[:, :3, 6] = ray * models.FACE_HEIGHT_SPREAD  # a larger face is further off
    return Belief(mean, root)


def from_directions(scans: Scans, free: Tensor, speeds: tuple[float, ...]) -> Belief:
    """A track for each unclaimed azimuth of the scan that has the most."""
    scan = (free > _FREE).sum(-1).argmax()
    azimuth = scans.values[0, scan][free[scan] > _FREE]
    if scans.geometry is None:
        root = azimuth.new_tensor([models.AZIMUTH_NOISE, *speeds]).diag()
        return Belief(torch.cat([azimuth, 0 * azimuth], -1), root.expand(len(azimuth), 2, 2))
    cos, sin, zero = azimuth.cos(), azimuth.sin(), 0 * azimuth
    along, up = torch.cat([cos, sin, zero], -1), torch.cat([zero, zero, zero + 1], -1)
    across = torch.cat([-sin, cos, zero], -1) * VOICE_RANGE[0] * models.AZIMUTH_NOISE
    position = scans.geometry[0, 0] + VOICE_RANGE[0] * along + VOICE_HEIGHT[0] * up
    return _at_rest(
        position, torch.stack([VOICE_RANGE[1] * along, across, VOICE_HEIGHT[1] * up], -1), speeds
    )


class DelayVote:
    """A track at the place in the room that most pairs' unclaimed peaks agree on."""

    def __init__(self, receivers: np.ndarray, speed: float, speeds: tuple[float, ...]) -> None:
        microphones = receivers.reshape(-1, 3)
        low, high = microphones.min(0), microphones.max(0)
        middle, half = (low + high) / 2, np.maximum((high - low) / 2, _REACH)
        cell = max(_CELL, half.max() / 40)
        # Microphones on one level cannot tell above from below.
        heights = np.arange(0.15 if high[2] - low[2] < 0.01 else -1.05, 1.1, 0.3)
        axes = [np.arange(-half[axis], half[axis] + cell, cell) for axis in (0, 1)]
        self.places = torch.tensor(
            np.stack(np.meshgrid(*axes, heights), -1).reshape(-1, 3) + middle
        )
        pairs = torch.tensor(receivers).flatten(1)[:, None]
        lags = (TimeDifference(3, 1.0, speed=speed)(self.places, pairs)[..., 0] / _LAG).round()
        self.index = (lags - lags.min()).long()  # (P, G)
        self.lags = torch.arange(lags.min(), lags.max() + 1) * _LAG
        self.speeds = speeds

    def __call__(self, scans: Scans, free: Tensor) -> Belief:
        nowhere = _at_rest(self.places[:0], self.places.new_zeros(0, 3, 3), self.speeds)
        if free.amax(-1).mean() < _MAJORITY:
            return nowhere
        closeness = (-(((scans.values[0].nan_to_num() - self.lags) / _VOTE_WIDTH) ** 2) / 2).exp()
        votes = (free[..., None] * closeness).amax(1).float().gather(1, self.index).mean(0)
        if votes.max() - votes.mean() < _MAJORITY * (1 - votes.mean()):
            return nowhere
        best = self.places[votes.argmax()]
        near = votes > votes.max() - 0.05
        apart = self.places[near] - best
        covariance = apart.mT @ apart / len(apart) + torch.eye(3) * _CELL**2 / 2
        return _at_rest(best[None], cholesky(covariance)[None], self.speeds)


def _at_rest(position: Tensor, root: Tensor, speeds: tuple[float, ...]) -> Belief:
    """Whole states from positions (N, 3) and the roots (N, 3, 3) of their covariances."""
    rest = position.new_tensor([0, 0, 0, math.log(models.FACE_HEIGHT)])
    whole = position.new_tensor([0, 0, 0, *speeds, models.FACE_HEIGHT_SPREAD]).diag()
    whole = whole.repeat(len(position), 1, 1)
    whole[:, :3, :3] = root
    return Belief(torch.cat([position, rest.expand(len(position), -1)], -1), whole)
