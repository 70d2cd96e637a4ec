"""The `fused` back end: which filters it serves, and how their tensors reach the kernel."""

import torch
from torch import Tensor, nn

from dswtorch.filters.fused.loops import Operand
from dswtorch.filters.fused.models import MOTIONS, SENSORS, SensorKind
from dswtorch.filters.fused.step import Structure
from dswtorch.filters.gaussian import Track
from dswtorch.filters.inputs import Inputs
from dswtorch.filters.loop import System
from dswtorch.filters.steps import Belief, rounding_margin
from dswtorch.models.noise import Noise

# The kernel is unrolled, so its code grows with the arithmetic of one step. Beyond the first
# amount "auto" finds compiling too slow, and beyond the second it is refused.
QUICK_TO_COMPILE = 4_000
LARGEST = 40_000


def _arithmetic(system: System) -> int:
    state = system.motion.size
    rows = system.iterations * sum(sensor.size for sensor in system.sensors)
    return state**3 + rows * (state**2 + 20)


def obstacle(system: System, device: torch.device) -> str | None:
    """Why the kernel cannot run `system`, if it cannot."""
    if device.type != "cpu":
        return f"the data is on {device.type}, and the kernel runs on the CPU"
    for model in (system.motion, *system.sensors):
        if type(model) not in MOTIONS and type(model) not in SENSORS:
            return f"{type(model).__name__} is not a built-in model"
    if system.weight_function is not None:
        return "the weights come from a function of each step"
    if _arithmetic(system) > LARGEST:
        return "the state and observations are too large to unroll"
    return None


def drawback(system: System) -> str | None:
    """Why the kernel, though able, is a poor default for `system`."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return "the call is being traced, and the kernel is opaque to that"
    if _arithmetic(system) > QUICK_TO_COMPILE:
        return "a kernel for so large a model takes long to compile"
    return None


def _constants(model: nn.Module) -> dict[str, Tensor]:
    """A built-in model's own tensors, by attribute name. Geometry comes with the inputs."""
    names = ("noise", "turn_noise", "transition", "control_matrix", "offset", "log_scale")
    members = model._modules | model._buffers | model._parameters
    return {
        name: member.compact_root() if isinstance(member, Noise) else member
        for name in names
        if isinstance(member := members.get(name), Noise | Tensor)
    }


def unroll(system: System, prior: Belief, inputs: Inputs, size: tuple[int, int]) -> Track:
    """As `filters.loop.unroll`, in one kernel call."""
    from dswtorch.filters.fused.function import FusedFilter  # loads the compiler

    dtype = prior.mean.dtype
    rule = {} if isinstance(inputs.weights, Tensor) else inputs.weights._asdict()
    given = {"mean": prior.mean[:, None], "root": prior.root[:, None]} | inputs._asdict() | rule
    tensors = {name: value for name, value in given.items() if isinstance(value, Tensor)}
    constants = _constants(system.motion)
    for index, sensor in enumerate(system.sensors):
        tensors[f"{index}.observed"] = inputs.observations[index]
        tensors[f"{index}.geometry"] = inputs.geometry[index]
        constants |= {f"{index}.{name}": value for name, value in _constants(sensor).items()}
    tensors |= {name: value.to("cpu", dtype)[None, None] for name, value in constants.items()}

    structure = Structure(
        motion=type(system.motion),
        sensors=tuple(
            SensorKind(type(sensor), sensor.state_needed, vars(sensor).get("speed"))
            for sensor in system.sensors
        ),
        iterations=system.iterations,
        reject=bool(rule.get("reject")),
        mask=bool(rule.get("mask")),
        rounding_margin=rounding_margin(system.motion.size, dtype),
    )
    learning = torch.is_grad_enabled()
    operands = tuple(
        Operand(name, tuple(x.shape[2:]), x.shape[1] > 1, learning and x.requires_grad)
        for name, x in tensors.items()
    )
    return Track(*FusedFilter.apply(structure, operands, size, *tensors.values()))
