"""Warns of float32 numbers so large that their rounding exceeds their noise."""

import warnings
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from dswtorch.errors import InputWarning
from dswtorch.filters.gaussian import Track
from dswtorch.filters.inputs import Inputs, has_values
from dswtorch.models.sensors import Sensor

_SPACING = float(np.finfo(np.float32).eps)
_EXACT = 1e-10  # a deviation that is meant as none, which no number type could do justice to
_SAMPLED = 8


def _sample(tensor: Tensor) -> np.ndarray:
    """A few sequences and steps of `tensor` (B, T, ...): an origin is far off in all of them."""
    batch, length = tensor.shape[:2]
    return tensor[:: batch // _SAMPLED + 1, :: length // _SAMPLED**2 + 1].numpy(force=True)


def _warn(name: str, values: np.ndarray, variances: np.ndarray, what: str) -> bool:
    coarse = (np.square(_SPACING * values) > variances) & (variances > _EXACT**2)
    if not coarse.any():
        return False
    size = np.abs(np.broadcast_to(values, coarse.shape)[coarse]).max()
    warnings.warn(
        f"{name} reaches {size:.0e}, where float32 is coarser than {what}: "
        "pass float64 observations, or subtract an origin first",
        InputWarning,
        stacklevel=6,
    )
    return True


def warn_if_coarse(sensors: Mapping[str, Sensor], inputs: Inputs, track: Track) -> None:
    """Look at the observations, and at the state, which large geometry or priors make large."""
    if track.mean.dtype != torch.float32 or not has_values(track.mean):
        return
    if torch._C._are_functorch_transforms_active():  # whose tensors NumPy cannot read
        return
    exact = False
    streams = zip(sensors.items(), inputs.observations, inputs.noise_roots, strict=True)
    for (name, sensor), observed, root in streams:
        noise = sensor.noise
        if root is None:
            variances = noise.configured.numpy(force=True)
            variances = variances.diagonal() if noise.is_full else variances
        else:
            variances = np.square(_sample(root)).sum(-1)
        exact = exact or (noise.is_singular if root is None else variances.min() <= _EXACT**2)
        if _warn(f"observations[{name!r}]", _sample(observed), variances, "their noise"):
            return
    if not exact:
        mean, covariance = (part.numpy(force=True) for part in track.last)
        _warn("the state", mean, covariance.diagonal(0, -2, -1), "its deviation")
