"""A traced step's kernels as a torch autograd function."""

from collections.abc import Callable, Sequence
from itertools import compress, repeat
from typing import Any, Protocol

import torch
from torch import Tensor

from dswtorch.filters.allocation import new_array
from dswtorch.filters.kernels import loops
from dswtorch.filters.kernels.graph import Graph, Port
from dswtorch.filters.tracing.expression import FIXED, ROW, uncollected

Size = tuple[int, ...]  # sequences, steps, and rows of the sets
Strided = tuple[Tensor, int, int]  # numbers that lie dense within a step; batch and time strides
# The same scan in plain torch: from the carry, rows and constants, the last carry and the outputs.
Reference = Callable[[Sequence[Tensor]], Sequence[Tensor]]
_NOT_TENSORS = (None,) * 4  # the gradients of the first arguments of `Scan`


class Kernel(Protocol):
    def prepare(self, device: torch.device) -> None:
        """Raise if this cannot run on `device`."""

    def new_tape(self, batch: int, steps: int, device: torch.device) -> Tensor: ...

    def __call__(self, size: Size, arrays: Sequence[Strided], tape: Tensor) -> None: ...


def _build(target: str, loop: loops.Loop, bits: int) -> Kernel:
    if target == "triton":
        from dswtorch.filters.kernels.gpu import GpuKernel

        return GpuKernel(loop)
    from dswtorch.filters.kernels.cpu.launch import CpuKernel

    return CpuKernel(loop, bits)


class Program:
    """A step's kernels for each target: one forward, and one for each choice of gradients."""

    def __init__(self, graph: Graph, learning: bool) -> None:
        self.graph, self.learning = graph, learning
        self._kernels: dict[tuple[Any, ...], Kernel] = {}
        self._obstacles: dict[tuple[str, torch.device], str | None] = {}

    def kernel(self, target: str, *choice: tuple[bool, ...]) -> Kernel:
        """The forward kernel, or for the `choice` that `loops.backward` takes, a reverse one."""
        key, graph = (target, *choice), self.graph
        if key not in self._kernels:
            with uncollected():
                taped, bits = self.learning, min(port.bits for port in graph.before)
                loop = loops.backward(graph, *choice) if choice else loops.forward(graph, taped)
                self._kernels[key] = _build(target, loop, bits)
        return self._kernels[key]

    def obstacle(self, target: str, device: torch.device) -> str | None:
        """Why `target` cannot run on `device`, if it cannot."""
        if (target, device) not in self._obstacles:
            try:
                self.kernel(target).prepare(device)
                self._obstacles[target, device] = None
            except Exception as error:  # compilers and drivers raise all kinds
                self._obstacles[target, device] = f"the {target} kernel cannot be built: {error}"
        return self._obstacles[target, device]


def _each_step(array: Tensor) -> Strided:
    """`array` (B | 1, T | 1, ...), copied only if the numbers of a step are not adjacent."""
    if not (array.is_contiguous() or array[0, 0].is_contiguous()):
        batch_stride, time_stride = array.stride()[:2]
        array = array[: None if batch_stride else 1, : None if time_stride else 1].contiguous()
    shape, strides = array.shape, array.stride()
    return array, strides[0] * (shape[0] > 1), strides[1] * (shape[1] > 1)


def _once(array: Tensor) -> Strided:
    """`array` (B | 1, ...)"""
    array = array.contiguous()
    return array, array.stride(0) * (array.shape[0] > 1), 0


def _shared(constant: Tensor, port: Port, device: torch.device) -> Strided:
    if constant.dtype != port.dtype or constant.device != device:
        constant = constant.to(device, port.dtype)
    return constant.contiguous(), 0, 0


def _inputs(graph: Graph, tensors: Sequence[Tensor], device: torch.device) -> list[Strided]:
    """The rows and the constants among the `tensors` of a `Scan`."""
    count, first_constant = len(graph.before), len(tensors) - len(graph.constants)
    ports = graph.inputs[first_constant - count :]
    return [
        *map(_each_step, tensors[count:first_constant]),
        *map(_shared, tensors[first_constant:], ports, repeat(device)),
    ]


def _empty(port: Port, leading: Size, device: torch.device) -> Tensor:
    return new_array(leading + port.shape, port.dtype, device)


def _leading(port: Port, size: Size) -> Size:
    return (size[0], 1) if port.level == FIXED else size if port.level == ROW else size[:2]


def _is_plain(seed: Tensor | None) -> bool:
    functorch = torch._C._functorch
    return seed is None or not (
        functorch.is_functorch_wrapped_tensor(seed) or functorch.is_legacy_batchedtensor(seed)
    )


class Scan(torch.autograd.Function):
    """From the carry (B, ...), the rows and the constants to the last carry and the outputs."""

    @staticmethod
    def forward(
        ctx: Any, program: Program, target: str, size: Size, reference: Reference, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        graph, device = program.graph, tensors[0].device
        count, inputs = len(graph.before), _inputs(graph, tensors, device)
        last = [_empty(port, size[:1], device) for port in graph.before]
        outputs = [_empty(port, _leading(port, size), device) for port in graph.outputs]
        kernel = program.kernel(target)
        tape = kernel.new_tape(size[0], size[1], device)
        written = [*map(_once, last), *map(_each_step, outputs)]
        kernel(size, [*map(_once, tensors[:count]), *inputs, *written], tape)

        results = (*last, *outputs)
        if program.learning:
            pairs = zip(results, graph.after + graph.outputs, strict=True)
            ctx.mark_non_differentiable(*(x for x, port in pairs if not port.needs_gradient))
            ctx.set_materialize_grads(False)
            ctx.save_for_backward(tape, *tensors)
            ctx.plan = program, target, size, reference
        return results

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        program, target, size, reference = ctx.plan
        graph, wanted = program.graph, ctx.needs_input_grad[len(_NOT_TENSORS) :]
        tape, *tensors = ctx.saved_tensors
        if torch.is_grad_enabled() or not all(map(_is_plain, seeds)):
            return *_NOT_TENSORS, *_differentiable_gradients(reference, tensors, seeds, wanted)

        count, first_constant = len(graph.before), len(tensors) - len(graph.constants)
        arrays = _inputs(graph, tensors, tape.device)
        arrays += [_once(seed) for seed in seeds[:count] if seed is not None]
        arrays += [_each_step(seed) for seed in seeds[count:] if seed is not None]
        gradients: dict[int, Tensor] = {}
        for place, port in compress(enumerate(graph.before + graph.inputs), wanted):
            is_row = count <= place < first_constant
            gradients[place] = _empty(
                port, _leading(port, size) if is_row else size[:1], tape.device
            )
            arrays.append((_each_step if is_row else _once)(gradients[place]))
        program.kernel(target, tuple(seed is not None for seed in seeds), wanted)(
            size, arrays, tape
        )
        # For a carry or a row that all sequences share, autograd sums over the batch itself.
        for place in gradients.keys() - range(first_constant):
            gradients[place] = gradients[place].sum(0).to(tensors[place])
        return *_NOT_TENSORS, *map(gradients.get, range(len(tensors)))


def _differentiable_gradients(
    reference: Reference,
    tensors: Sequence[Tensor],
    seeds: Sequence[Tensor | None],
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    """Second derivatives and batched gradients are torch's to take, from its own loop."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that an input that was computed from another does not count twice.
        views = [tensor.view_as(tensor) for tensor in tensors]
        results = reference(views)
    pairs = [
        (r, s) for r, s in zip(results, seeds, strict=True) if s is not None and r.requires_grad
    ]
    if not pairs:
        return [None] * len(wanted)
    sought = [view for view, want in zip(views, wanted, strict=True) if want]
    found = iter(
        torch.autograd.grad(
            [r for r, _ in pairs], sought, [s for _, s in pairs], again, again, allow_unused=True
        )
    )
    return [next(found) if want else None for want in wanted]
