"""A traced step's kernels as a torch autograd function."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from dswtorch.filters.kernels import loops
from dswtorch.filters.kernels.graph import Graph, Port
from dswtorch.filters.tracing.expression import FIXED, ROW, STEP

Size = tuple[int, int, int]  # sequences, steps, and rows of the sets
# The same scan in plain torch: from the carry, rows and constants, the last carry and the outputs.
Reference = Callable[[Sequence[Tensor]], Sequence[Tensor]]


class Kernel(Protocol):
    def prepare(self, device: torch.device) -> None:
        """Raise if this cannot run on `device`."""

    def new_tape(self, batch: int, steps: int, device: torch.device) -> Tensor: ...

    def __call__(self, size: Size, arrays: Sequence[Tensor], tape: Tensor) -> None: ...


def _build(target: str, loop: loops.Loop, bits: int) -> Kernel:
    if target == "triton":
        from dswtorch.filters.kernels.gpu import GpuKernel

        return GpuKernel(loop)
    from dswtorch.filters.kernels.cpu import CpuKernel

    return CpuKernel(loop, bits)


class Program:
    """A step's kernels for each target: one forward, and one for each choice of gradients."""

    def __init__(self, graph: Graph, learning: bool) -> None:
        self.graph, self._learning = graph, learning
        self._kernels: dict[tuple[Any, ...], Kernel] = {}
        self._obstacles: dict[tuple[str, torch.device], str | None] = {}

    def kernel(self, target: str, *choice: tuple[bool, ...]) -> Kernel:
        """The forward kernel, or for the `choice` that `loops.backward` takes, a reverse one."""
        key, graph = (target, *choice), self.graph
        if key not in self._kernels:
            loop = (
                loops.backward(graph, *choice) if choice else loops.forward(graph, self._learning)
            )
            self._kernels[key] = _build(target, loop, min(port.bits for port in graph.before))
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


def _dense(array: Tensor) -> Tensor:
    """A kernel follows any batch and time strides, but needs each step's numbers adjacent."""
    if array.is_contiguous() or array[0, 0].is_contiguous():
        return array
    batch_stride, time_stride = array.stride()[:2]
    return array[: None if batch_stride else 1, : None if time_stride else 1].contiguous()


def _empty(port: Port, level: int, size: Size, device: torch.device) -> Tensor:
    leading = {FIXED: (size[0], 1), STEP: size[:2], ROW: size}[level]
    return torch.empty(leading + port.shape, dtype=port.dtype, device=device)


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
        count, first_constant = len(graph.before), len(tensors) - len(graph.constants)
        arrays = [_dense(part.unsqueeze(1)) for part in tensors[:count]]
        arrays += map(_dense, tensors[count:first_constant])
        for constant, port in zip(tensors[first_constant:][::-1], graph.inputs[::-1], strict=False):
            arrays.insert(
                first_constant, constant.to(device, port.dtype).contiguous().view(1, 1, -1)
            )
        last = [torch.empty(size[:1] + p.shape, dtype=p.dtype, device=device) for p in graph.before]
        outputs = [_empty(port, port.level, size, device) for port in graph.outputs]
        kernel = program.kernel(target)
        tape = kernel.new_tape(*size[:2], device)
        kernel(size, arrays + [part.unsqueeze(1) for part in last] + outputs, tape)

        results = (*last, *outputs)
        ports = graph.after + graph.outputs
        ctx.mark_non_differentiable(
            *(r for r, port in zip(results, ports, strict=True) if not port.needs_gradient)
        )
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(tape, *tensors, *arrays[count:])
        ctx.plan = program, target, size, reference
        return results

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        program, target, size, reference = ctx.plan
        graph, wanted = program.graph, ctx.needs_input_grad[4:]
        tape, *saved = ctx.saved_tensors
        tensors, arrays = saved[: len(wanted)], saved[len(wanted) :]
        if torch.is_grad_enabled() or not all(map(_is_plain, seeds)):
            return (
                None,
                None,
                None,
                None,
                *_differentiable_gradients(reference, tensors, seeds, wanted),
            )

        count, first_constant = len(graph.before), len(tensors) - len(graph.constants)
        arrays += [
            _dense(seed.unsqueeze(1) if place < count else seed)
            for place, seed in enumerate(seeds)
            if seed is not None
        ]
        gradients: list[Tensor | None] = [None] * len(wanted)
        for place, port in enumerate(graph.before + graph.inputs):
            if wanted[place]:
                arrays.append(
                    _empty(port, FIXED if place < count else port.level, size, tape.device)
                )
                # Autograd sums over the batch for a tensor that all sequences share.
                gradients[place] = arrays[-1].squeeze(1) if place < count else arrays[-1]
        program.kernel(target, tuple(seed is not None for seed in seeds), wanted)(
            size, arrays, tape
        )
        for place in range(first_constant, len(tensors)):
            shares = gradients[place]
            if shares is not None:
                gradients[place] = shares.sum((0, 1)).to(tensors[place])
        return None, None, None, None, *gradients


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
