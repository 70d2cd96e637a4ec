"""Looks at a finished track for overflow, and for float32 numbers too coarse for their noise."""

import math
import warnings
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from dswtorch.errors import DivergenceError, InputWarning
from dswtorch.filters.gaussian import Track
from dswtorch.filters.inputs import Inputs, refuse
from dswtorch.models.sensors import Sensor

_SPACING = float(np.finfo(np.float32).eps)
_EXACT = 1e-20  # a variance that is meant as none, to which no number type could do justice


def _part(tensor: Tensor, index: tuple[slice | int, ...] = ()) -> np.ndarray:
    """In NumPy, whose operations on a few numbers take a fifth of the time of torch's."""
    if torch._C._are_functorch_transforms_active():
        return np.array(tensor[index].tolist())
    return tensor.numpy(force=True)[index] if tensor.is_cpu else tensor[index].numpy(force=True)


def _sample(tensor: Tensor) -> np.ndarray:
    """Some sequences and steps of `tensor` (B, T, ...): a far origin shows in all of them."""
    batch, length = tensor.shape[:2]
    return _part(tensor, np.s_[:: batch // 4 + 1, :: length // 61 + 1])


def _explain_overflow(streams: list[str], inputs: Inputs, track: Track) -> None:
    """Name the input that caused it if one did, and otherwise the place."""
    for stream, *tensors in zip(streams, inputs.observations, inputs.geometry, strict=True):
        for name, tensor in zip(("observations", "geometry"), tensors, strict=True):
            refuse(tensor, tensor.isinf(), f"{name}[{stream!r}]", "must be finite or NaN")
    rule = {} if isinstance(inputs.weights, Tensor) else inputs.weights._asdict()
    for name, value in (inputs._asdict() | rule).items():
        if isinstance(value, Tensor):
            refuse(value, ~value.isfinite(), name, "must be finite")
    finite = track.mean.isfinite().all(-1) & track.covariance.isfinite().flatten(2).all(-1)
    sequence, step = (~finite).nonzero()[0].tolist()
    raise DivergenceError(
        f"the filter left the finite numbers in sequence {sequence} at step {step}: "
        f"look for a value there that is too large for {track.mean.dtype}, or a model's NaN"
    )


def _warned(name: str, values: np.ndarray, variances: np.ndarray, what: str) -> bool:
    sizes = np.abs(values)
    if not _SPACING * float(np.fmax.reduce(sizes, None)) > math.sqrt(
        np.fmin.reduce(variances, None)
    ):
        return False
    coarse = (_SPACING * sizes > np.sqrt(variances)) & (variances > _EXACT)
    if coarse.any():
        message = (
            f"{name} reaches {np.where(coarse, sizes, 0).max():.0e}, where float32 is coarser than "
            f"{what}: pass float64 observations, or subtract an origin first"
        )
        warnings.warn(message, InputWarning, stacklevel=6)
    return bool(coarse.any())


def check_track(sensors: Mapping[str, Sensor], inputs: Inputs, track: Track) -> None:
    """What is not finite stays so, which makes the last step enough to look at."""
    mean, covariance = _part(track.mean, np.s_[:, -1]), _part(track.covariance, np.s_[:, -1])
    if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
        _explain_overflow(list(sensors), inputs, track)
    if track.mean.dtype != torch.float32:
        return
    exact = False
    streams = zip(sensors.items(), inputs.observations, inputs.noise_roots, strict=True)
    for (name, sensor), observed, root in streams:
        noise = sensor.noise
        if root is None:
            variances = _part(noise.configured)
            variances = variances.diagonal() if noise.is_full else variances
        else:
            variances = np.square(_sample(root)).sum(-1)
        exact = exact or (noise.is_singular if root is None else variances.min() <= _EXACT)
        if _warned(f"observations[{name!r}]", _sample(observed), variances, "their noise"):
            return
    if not exact:  # small measurements may be of far anchors
        _warned("the state", mean, covariance.diagonal(0, -2, -1), "its deviation")
