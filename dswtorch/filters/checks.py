"""Looks at a finished run for negative inputs, overflow, and float32 too coarse for the noise.

These checks would take as long as a small kernel, so a kernel tells whether there is need of them.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import torch
from torch import Tensor

from dswtorch.errors import DivergenceError, InputWarning
from dswtorch.filters.gaussian import Gaussian, Track
from dswtorch.filters.inputs import Inputs, check_not_negative, refuse
from dswtorch.filters.weighting import SoftmaxWeights
from dswtorch.models.sensors import Sensor

_EXACT = 1e-20  # a variance that is meant as none, to which no number type could do justice


def _not_negative(inputs: Inputs, weights: Tensor | None) -> Iterator[tuple[str, Tensor]]:
    rule = inputs.weights
    named = {
        "dt": inputs.dt,
        "process_scale": inputs.process_scale,
        "slopes": rule.slopes if isinstance(rule, SoftmaxWeights) else None,
        "weights": rule if isinstance(rule, Tensor) else None,
        "the weight function's result": weights,
    }
    return ((name, tensor) for name, tensor in named.items() if tensor is not None)


def _noises(sensors: Sequence[Sensor], inputs: Inputs) -> Iterator[tuple[Tensor, Tensor]]:
    """Each stream's observations, and their configured or given variances."""
    for sensor, observed, root in zip(
        sensors, inputs.observations, inputs.noise_roots, strict=True
    ):
        noise = sensor.noise
        if root is not None:
            yield observed, root.square().sum(-1)
        else:
            variances = noise.configured.diagonal() if noise.is_full else noise.configured
            yield observed, variances.to(observed)


def _coarse(values: Tensor, variances: Tensor) -> Tensor:
    largest = variances.where(variances > _EXACT, math.inf).sqrt() / torch.finfo(values.dtype).eps
    return values.abs() > largest


def doubtful(
    sensors: Sequence[Sensor], row: Inputs, belief: Gaussian, weights: Tensor | None
) -> Tensor:
    """(B,): true at least wherever `check_run` would find fault with this step."""
    variances = belief.covariance.diagonal(0, -2, -1)
    spacings = belief.mean * torch.finfo(variances.dtype).eps
    signs = [
        *(tensor < 0 for _, tensor in _not_negative(row, weights)),
        *(_coarse(*pair) for pair in _noises(sensors, row)),
        ~(spacings.square() <= variances),
        variances.sum(-1) == math.inf,
    ]
    return reduce(torch.logical_or, [sign.reshape(len(variances), -1).any(1) for sign in signs])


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


def _warned(name: str, values: Tensor, variances: Tensor, what: str) -> bool:
    coarse = _coarse(values, variances)
    if coarse.any():
        message = (
            f"{name} reaches {values.where(coarse, 0).abs().max().item():.0e}, where float32 is "
            f"coarser than {what}: pass float64 observations, or subtract an origin first"
        )
        warnings.warn(message, InputWarning, stacklevel=7)
    return bool(coarse.any())


@torch.no_grad()
def check_run(
    sensors: Mapping[str, Sensor], inputs: Inputs, track: Track, by_function: bool
) -> None:
    """Raise or warn. The weights may have come `by_function`."""
    for name, tensor in _not_negative(inputs, track.weights if by_function else None):
        check_not_negative(tensor, name)
    mean, covariance = track.last  # what is not finite stays so
    if not (mean.isfinite().all() and covariance.isfinite().all()):
        _explain_overflow(list(sensors), inputs, track)
    if mean.dtype != torch.float32:
        return
    exact = any(sensor.noise.is_singular for sensor in sensors.values())
    noises = _noises(list(sensors.values()), inputs)
    for name, (observed, variances) in zip(sensors, noises, strict=True):
        exact = exact or bool(variances.min() <= _EXACT)
        if _warned(f"observations[{name!r}]", observed, variances, "their noise"):
            return
    if not exact:  # small measurements may be of far anchors
        _warned("the state", mean, covariance.diagonal(0, -2, -1), "its deviation")
