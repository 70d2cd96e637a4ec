"""One step of the DSW-EKF in plain torch. Every back end runs, or traces, this very code."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.filters import steps
from dswtorch.filters.inputs import Inputs
from dswtorch.filters.large import dense
from dswtorch.filters.steps import Innovation
from dswtorch.filters.weighting import StepContext, WeightFunction, apply_rule, needs_nis
from dswtorch.models.motion import Motion
from dswtorch.models.sensors import Sensor


class System(NamedTuple):
    """Everything about a filter that stays the same from step to step."""

    motion: Motion
    sensors: tuple[Sensor, ...]
    iterations: int
    weight_function: WeightFunction | None


class Stream(NamedTuple):
    """What one sensor brings to a step, with the numbers that count marked as `seen`."""

    sensor: Sensor
    observed: Tensor
    geometry: Tensor
    noise_root: Tensor | None
    seen: Tensor

    def innovate(self, state: Tensor, root: Tensor | None) -> Innovation:
        sensor, observed, geometry, noise_root, seen = self
        return steps.innovate(
            sensor, state, observed, geometry, seen=seen, noise_root=noise_root, root=root
        )


def streams_of(system: System, row: Inputs) -> list[Stream]:
    """The streams of `row`, whose leading dimensions may be any."""
    streams = []
    parts = zip(system.sensors, row.observations, row.geometry, row.noise_roots, strict=True)
    for sensor, observed, geometry, noise_root in parts:
        placed = ~geometry.isnan().any(-1, keepdim=True)
        seen = ~observed.isnan() if sensor.partial_rows else ~observed.isnan().any(-1, keepdim=True)
        geometry = geometry.where(placed, 1)
        streams.append(Stream(sensor, observed, geometry, noise_root, seen & placed))
    return streams


def _algebra(belief: steps.Belief | dense.Belief) -> Any:
    return dense if isinstance(belief, dense.Belief) else steps


def step(system: System, belief: Any, row: Inputs) -> tuple[Any, Tensor, Tensor]:
    """Predict, weigh and update. `row` has no time axis. Also gives weights and log-likelihood."""
    algebra = _algebra(belief)
    predicted = algebra.predict(belief, system.motion, row.dt, row.control, row.process_scale)
    streams = streams_of(system, row)
    present = torch.stack([stream.seen.any(-1) for stream in streams], -1)
    innovations = [stream.innovate(predicted.mean, predicted.root) for stream in streams]
    weights = _weigh(system, predicted, innovations, present, row).where(present, 0)
    belief, log_likelihood = algebra.update(predicted, innovations, weights)
    for _ in range(system.iterations - 1):
        innovations = [
            steps.relinearized(
                one.innovate(belief.mean, predicted.root), belief.mean, predicted.mean
            )
            for one in streams
        ]
        belief, log_likelihood = algebra.update(predicted, innovations, weights)
    return belief, weights, log_likelihood


def _weigh(
    system: System,
    predicted: Any,
    innovations: list[Innovation],
    present: Tensor,
    row: Inputs,
) -> Tensor:
    if system.weight_function is None and not needs_nis(row.weights):
        return apply_rule(row.weights, None, present)
    squared = _algebra(predicted).normalized_innovation_squared
    nis = torch.stack([squared(predicted, innovation) for innovation in innovations], -1)
    if system.weight_function is None:
        return apply_rule(row.weights, nis, present)
    residuals = tuple(innovation.residual for innovation in innovations)
    context = StepContext(predicted.gaussian(), residuals, nis, present, row.features)
    weights = system.weight_function(context)
    if weights.shape != present.shape:
        raise InputError(
            f"the weight function must return shape (B, M) = {tuple(present.shape)}, "
            f"not {tuple(weights.shape)}"
        )
    return weights.to(nis.dtype)
