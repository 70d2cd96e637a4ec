"""Chooses how a filter's steps are run, and runs them."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from dswtorch.errors import InputError
from dswtorch.filters import loop
from dswtorch.filters.checks import doubtful
from dswtorch.filters.gaussian import Track
from dswtorch.filters.inputs import Inputs, filled
from dswtorch.filters.large import passes
from dswtorch.filters.loop import System
from dswtorch.filters.scan import being_transformed, kernel_backend, obstacle, scan
from dswtorch.filters.steps import Belief
from dswtorch.filters.tracing.fingerprint import Memo, Recurring

BACKENDS = ("auto", "torch", "fused", "triton", "compiled")
# A kernel is unrolled, so its code grows with the arithmetic of one step. Beyond the first
# amount "auto" finds compiling too slow, and beyond the second it is refused.
QUICK_TO_COMPILE = 4_000
LARGEST = 40_000


class BackendChoice(NamedTuple):
    """Which back end a call would use, and why."""

    name: str
    reason: str


def _arithmetic(system: System) -> int:
    state = system.motion.size
    rows = system.iterations * sum(sensor.size for sensor in system.sensors)
    return state**3 + rows * (state**2 + 20)


def _choose(backend: str, system: System, device: torch.device) -> BackendChoice:
    """The choice, as far as it can be made without tracing."""
    if backend == "fused" and device.type != "cpu":
        raise InputError(f"backend='fused' cannot serve: the data is on {device.type}")
    if backend in ("fused", "triton") and _arithmetic(system) > LARGEST:
        raise InputError(f"backend={backend!r} cannot serve: the model is too large to unroll")
    if backend != "auto":
        return BackendChoice(backend, "it was asked for")
    kernel = kernel_backend(device)
    if kernel is None:
        return BackendChoice("torch", f"there is no kernel for {device.type}")
    if _arithmetic(system) > QUICK_TO_COMPILE:
        return BackendChoice("torch", "so large a model is left to batched matrix algebra")
    if being_transformed():
        return BackendChoice(
            "torch", "torch is transforming the call, and cannot see into a kernel"
        )
    return BackendChoice(kernel, f"the model can be traced, and the data is on {device.type}")


def _examples(system: System, device: torch.device) -> tuple[Any, Inputs]:
    def row(*shape: int) -> Tensor:
        return torch.ones(1, 1, *shape, device=device)

    motion, sensors = system.motion, system.sensors
    places = [
        (one.geometry_sizes or (0,))[0] if one.geometry is None else one.geometry.numel()
        for one in sensors
    ]
    inputs = Inputs(
        observations=tuple(row(sensor.size) for sensor in sensors),
        geometry=tuple(map(row, places)),
        dt=row(),
        weights=row(len(sensors)),
        control=row(motion.control_size) if motion.control_size else None,
        process_scale=None,
        features=None,
        noise_roots=(None,) * len(sensors),
    )
    return (Belief(row(motion.size)[0], row(motion.size)[0].diag_embed()), row()[0]), inputs


def explain(backend: str, system: System, device: torch.device) -> BackendChoice:
    """The choice that `run` will make, found by tracing the models on made-up inputs."""
    choice = _choose(backend, system, device)
    if choice.name not in ("fused", "triton"):
        return choice
    examples = _examples(system, system.motion.noise.configured.device)
    reason = obstacle(partial(_reporting_step, system), *examples)
    if reason and backend != "auto":
        raise InputError(f"backend={backend!r} cannot serve: {reason}")
    return BackendChoice("torch", f"the model cannot be traced: {reason}") if reason else choice


def _reporting_step(
    system: System, carry: tuple[Belief, Tensor], row: Inputs
) -> tuple[tuple[Belief, Tensor], Track]:
    """Beside the belief it carries a flag (B,), which is raised if the run needs checking."""
    belief, weights, log_likelihood = loop.step(system, carry[0], row)
    reported = belief.gaussian()
    doubt = doubtful(system.sensors, row, reported, weights if system.weight_function else None)
    flag = carry[1].detach().masked_fill(doubt, 1)
    return (belief, flag), Track(reported.mean, reported.covariance, weights, log_likelihood)


@cache
def compiled_step() -> Callable[..., Any]:
    """`loop.step` through `torch.compile`, which builds one graph for each model it meets."""
    return torch.compile(loop.step)


def _compiled_step(system: System, belief: Belief, row: Inputs) -> Any:
    def for_any_batch(tensor: Tensor) -> Tensor:
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        torch._dynamo.maybe_mark_dynamic(tensor, 0)
        return tensor

    with torch._dynamo.config.patch(recompile_limit=256):  # each model counts towards it
        return compiled_step()(system, *pytree.tree_map_only(Tensor, for_any_batch, (belief, row)))


def run(
    backend: str, system: System, prior: Belief, inputs: Inputs, memo: Memo
) -> tuple[Track, bool]:
    """Filter `inputs` from `prior` (B | 1, ...), and say whether the run still needs checking."""
    name = _choose(backend, system, prior.mean.device).name
    if name in ("fused", "triton"):
        reporting: Any = partial(_reporting_step, system)
        # A plain function is often made anew for each call, and would keep its tensors alive.
        if isinstance(system.weight_function, nn.Module | None):
            parts = system.motion, *system.sensors, system.iterations, system.weight_function
            reporting = Recurring(reporting, parts, memo)
        lowered = filled(0.0, (1,), prior.mean.dtype, prior.mean.device)
        (_, flags), track = scan(reporting, (prior, lowered), inputs, backend)
        return track, being_transformed() or type(flags) is not Tensor or any(flags.tolist())
    if backend == "auto" and _arithmetic(system) > QUICK_TO_COMPILE:
        track = passes.run(system, prior, inputs)
        if track is not None:
            return track, True

    def step(belief: Belief, row: Inputs) -> tuple[Belief, Any]:
        result = (_compiled_step if name == "compiled" else loop.step)(system, belief, row)
        return result[0], result

    # In a Python loop the covariances are cheaper made all at once.
    beliefs, weights, log_likelihood = scan(step, prior, inputs, "torch")[1]
    mean, covariance = beliefs.gaussian()
    return Track(mean, covariance, weights, log_likelihood), True
