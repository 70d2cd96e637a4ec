"""The DSW-EKF in plain torch: the definition that the other back ends must agree with."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from dswtorch.errors import InputError
from dswtorch.filters import steps
from dswtorch.filters.gaussian import Track
from dswtorch.filters.inputs import Inputs
from dswtorch.filters.steps import Belief
from dswtorch.filters.weighting import StepContext, WeightFunction, apply_rule, needs_nis
from dswtorch.models.motion import Motion
from dswtorch.models.sensors import Sensor


class System(NamedTuple):
    """Everything about a filter that stays the same from step to step."""

    motion: Motion
    sensors: tuple[Sensor, ...]
    iterations: int
    weight_function: WeightFunction | None


def step(system: System, belief: Belief, row: Inputs) -> tuple[Belief, Tensor, Tensor]:
    """Predict, weigh and update. `row` has no time axis. Also gives weights and log-likelihood."""
    predicted = steps.predict(belief, system.motion, row.dt, row.control, row.process_scale)
    streams = list(zip(row.observations, row.geometry, strict=True))
    present = torch.stack([~(y.isnan().any(-1) | g.isnan().any(-1)) for y, g in streams], -1)

    def innovate(state: Tensor) -> list[steps.Innovation]:
        # NaN goes before any arithmetic: masked afterwards, it would still reach the gradient.
        innovations = []
        for sensor, (y, g), seen in zip(system.sensors, streams, present.split(1, -1), strict=True):
            residual, jacobian, log_normalizer = steps.innovate(
                sensor, state, y.where(seen, 0), g.where(seen, 1)
            )
            residual, jacobian = residual.where(seen, 0), jacobian.where(seen[..., None], 0)
            innovations.append(steps.Innovation(residual, jacobian, log_normalizer))
        return innovations

    innovations = innovate(predicted.mean)
    weights = _weigh(system, predicted, innovations, present, row).where(present, 0)
    belief, log_likelihood = steps.update(predicted, innovations, weights)
    for _ in range(system.iterations - 1):
        point = belief.mean
        innovations = [steps.relinearized(one, point, predicted.mean) for one in innovate(point)]
        belief, log_likelihood = steps.update(predicted, innovations, weights)
    return belief, weights, log_likelihood


def _weigh(
    system: System,
    predicted: Belief,
    innovations: list[steps.Innovation],
    present: Tensor,
    row: Inputs,
) -> Tensor:
    if system.weight_function is None and not needs_nis(row.weights):
        return apply_rule(row.weights, None, present)
    nis = torch.stack([steps.normalized_innovation_squared(predicted, i) for i in innovations], -1)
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


Step = Callable[[System, Belief, Inputs], tuple[Belief, Tensor, Tensor]]


@cache
def compiled_step() -> Step:
    """`step` through `torch.compile`, which builds one graph for each model and shape it meets."""
    options: dict[str, Any] = {"fullgraph": True, "dynamic": False, "recompile_limit": 256}
    return torch.compile(step, **options)


def unroll(
    system: System, prior: Belief, inputs: Inputs, size: tuple[int, int], step: Step = step
) -> Track:
    """Run `step` over (B, T) = `size` from `prior`, (B | 1, ...)."""
    batch, length = size
    leaves, structure = pytree.tree_flatten(inputs)
    # One unbind, not T indexings, each of whose gradients would be as long as the sequence.
    columns = [
        leaf.expand(batch, length, *leaf.shape[2:]).transpose(0, 1).contiguous().unbind()
        if isinstance(leaf, Tensor)
        else [leaf] * length
        for leaf in leaves
    ]
    belief = Belief(*(part.expand(batch, *part.shape[1:]).contiguous() for part in prior))
    history = []
    for row in zip(*columns, strict=True):
        belief, weights, log_likelihood = step(
            system, belief, pytree.tree_unflatten(row, structure)
        )
        history.append((*belief, weights, log_likelihood))
    mean, root, weights, log_likelihood = (torch.stack(x, 1) for x in zip(*history, strict=True))
    return Track(*Belief(mean, root).gaussian(), weights, log_likelihood)
