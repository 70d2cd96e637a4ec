"""Which way is up, from the satellites' elevations. It holds wherever the frame has its origin."""

import numpy as np
import torch
from torch import Tensor

from dswtorch.data.sets import Members

UP = ("up_x", "up_y", "up_z")
_NEEDED = ("x", "y", "z", "pseudorange", "elevation_deg")
_THINNEST = 1e-4  # of the satellites' scatter, which must not be flat
_LENGTH_ERROR = 0.1  # beyond it, the elevations do not fit the places


def upward(satellites: Members, steps: int) -> np.ndarray:
    """(T, 3): the unit vector up, at the steps that have four satellites or more. Else NaN.

    A satellite's height over the horizon, range · sin(elevation), is linear in its place, and the
    slope is up. The receiver's place is only the intercept, so it need not be known.
    """
    up = np.full((steps, 3), np.nan)
    if not satellites.columns.keys() >= set(_NEEDED):
        return up
    *place, ranges, elevation = (satellites.columns[name] for name in _NEEDED)
    values = np.stack([*place, ranges * np.sin(np.radians(elevation))])
    known = np.isfinite(values).all(0)
    step, values = satellites.step[known], values[:, known]
    count = np.bincount(step, minlength=steps)
    for own in values:
        own -= (np.bincount(step, own, steps) / count.clip(1))[step]
    moments = np.array([[np.bincount(step, a * b, steps) for a in values[:3]] for b in values]).T
    scatter, leaning = moments[..., :3], moments[..., 3:]
    sizes = np.linalg.eigvalsh(scatter)
    solid = sizes[:, 0] > _THINNEST * sizes[:, 2]
    up[solid] = np.linalg.solve(scatter[solid], leaning[solid])[..., 0]
    length = np.linalg.norm(up, axis=1, keepdims=True)
    return up / np.where(np.abs(length - 1) < _LENGTH_ERROR, length, np.nan)


def level_axes(up: Tensor) -> Tensor:
    """East and north (..., 3, 2), for the direction `up` (..., 3). At a pole, east is +x."""
    east = torch.stack([-up[..., 1], up[..., 0], 0 * up[..., 0]], -1)
    east = east.where(east.abs().sum(-1, keepdim=True) > 0, up.new_tensor([1, 0, 0]))
    north = torch.linalg.cross(up, east)
    return torch.nn.functional.normalize(torch.stack([east, north], -1), dim=-2)
