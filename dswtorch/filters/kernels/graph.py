"""One step of a scan, traced into expressions for one sequence and one row of its sets."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dswtorch.filters.tracing.expression import (
    FIXED,
    FOREIGN,
    ROW,
    STEP,
    Array,
    UntraceableError,
)
from dswtorch.filters.tracing.tracer import Tracer, bits_of

_SET_ROWS = 2
_MOST_OPERATIONS = 150_000  # a kernel is unrolled, so this many take minutes to compile


class Port(NamedTuple):
    """The scalars of one array: for a sequence (FIXED), a step (STEP) or a set's row (ROW)."""

    scalars: list[Any]
    shape: tuple[int, ...]
    level: int
    dtype: torch.dtype
    needs_gradient: bool = False

    @property
    def bits(self) -> int:
        return 8 * self.dtype.itemsize


class Graph(NamedTuple):
    """`after` and `outputs` as expressions of `before` and `inputs`."""

    before: list[Port]
    inputs: list[Port]
    """The rows, then the constants in use."""
    after: list[Port]
    outputs: list[Port]
    constants: list[int]
    """Which of the step's own tensors are in use."""


# From the carry and the row, the new carry, the outputs, and which of those are sets.
FlatStep = Callable[[list[Tensor], list[Tensor]], tuple[list[Tensor], list[Tensor], list[bool]]]


def _refuse_own_backward(results: Sequence[Tensor]) -> None:
    waiting, seen = [result.grad_fn for result in results], set()
    while waiting:
        node = waiting.pop()
        if isinstance(node, torch.autograd.function.BackwardCFunction):
            raise UntraceableError(f"it has a backward of its own ({type(node).__name__})")
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]


def _port(scalars: Array, level: int, dtype: torch.dtype, needs_gradient: bool = False) -> Port:
    return Port(list(scalars.ravel()), scalars.shape, level, dtype, needs_gradient)


class _Recording:
    """Traces a batch of several sequences, to prove that the first owes nothing to the others."""

    def __init__(self, tracer: Tracer, batch: int) -> None:
        self.tracer, self.batch = tracer, batch

    def _leading(self, level: int) -> tuple[int, ...]:
        return (self.batch, _SET_ROWS) if level == ROW else (self.batch,)

    def argument(self, example: Tensor, level: int, needs_gradient: bool) -> tuple[Port, Tensor]:
        """For an `example` of one sequence and one row."""
        leading = self._leading(level)
        own = self.tracer.symbols(example.shape, example.dtype, level)
        scalars = np.full(leading + own.shape, FOREIGN, dtype=object)
        scalars[(0,) * len(leading) + (...,)] = own
        tensor = self.tracer.input(example.expand(scalars.shape), scalars)
        port = _port(own, level, example.dtype, needs_gradient)
        return port, tensor.requires_grad_(needs_gradient)

    def result(self, tensor: Tensor, level: int, learning: bool) -> Port:
        leading = self._leading(level)
        if tensor.shape[: len(leading)] != leading or not tensor.is_floating_point():
            raise UntraceableError("a result is not a float tensor with the batch leading")
        scalars = self.tracer.read(tensor)[(0,) * len(leading) + (...,)]
        if any(s is FOREIGN or getattr(s, "level", FIXED) > level for s in scalars.flat):
            raise UntraceableError("it mixes the sequences of a batch, or the rows of a set")
        return _port(scalars, level, tensor.dtype, learning and tensor.requires_grad)


def trace(
    step: FlatStep,
    carry: Sequence[Tensor],
    rows: Sequence[Tensor],
    constants: Sequence[Tensor],
    *,
    levels: Sequence[int],
    learning: bool,
    batch: int,
) -> Graph:
    """Trace `step` at the first values of `carry` (B, ...) and `rows` (B, T, ...)."""
    tracer = Tracer(constants, _MOST_OPERATIONS, sets_vary=ROW in levels)
    recording = _Recording(tracer, batch)
    with torch.inference_mode(False):
        before = [recording.argument(part[0], STEP, learning) for part in carry]
        inputs = [
            recording.argument(
                row[0, 0, 0] if level == ROW else row[0, 0], level, learning and row.requires_grad
            )
            for row, level in zip(rows, levels, strict=True)
        ]
        with tracer.running(learning, carry[0].device):
            after, outputs, sets = step([t for _, t in before], [t for _, t in inputs])
        _refuse_own_backward([*after, *outputs])
        after_ports = [recording.result(part, STEP, learning) for part in after]
        output_ports = [
            recording.result(output, ROW if is_set else STEP, learning)
            for output, is_set in zip(outputs, sets, strict=True)
        ]
    if [(p.shape, p.dtype) for p in after_ports] != [(p.shape, p.dtype) for p, _ in before]:
        raise UntraceableError("it changes the shape or the type of the carry")

    ports = [port for port, _ in inputs]
    for place, symbols in tracer.used.items():
        constant = constants[place]
        dtype = torch.float64 if bits_of(constant.dtype) == 64 else torch.float32
        ports.append(_port(symbols, FIXED, dtype, learning and constant.requires_grad))
    return Graph([p for p, _ in before], ports, after_ports, output_ports, list(tracer.used))
