"""One step of a scan, traced into expressions for one sequence and one row of its sets."""

from collections.abc import Callable, Sequence
from itertools import chain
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
    alike,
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
_Examples = list[tuple[Port, Tensor]]  # each with values for one sequence and one row


def _refuse_own_backward(results: Sequence[Tensor]) -> None:
    waiting, seen = [result.grad_fn for result in results], set()
    while waiting:
        node = waiting.pop()
        if isinstance(node, torch.autograd.function.BackwardCFunction):
            raise UntraceableError(f"it has a backward of its own ({type(node).__name__})")
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]


def _refuse_differences(*traces: list[Port]) -> None:
    first, second = ([scalar for port in ports for scalar in port.scalars] for ports in traces)
    if not alike(first, second):
        raise UntraceableError(
            "it depends on a sequence's place in the batch, on the batch's size, or on chance"
        )


def _port(scalars: Array, level: int, dtype: torch.dtype, needs_gradient: bool = False) -> Port:
    return Port(list(scalars.ravel()), scalars.shape, level, dtype, needs_gradient)


class _Recording(NamedTuple):
    """Follows the sequence at `place` in a `batch`, to prove that it owes nothing to the others."""

    tracer: Tracer
    learning: bool
    batch: int
    place: int

    def _own(self, level: int) -> tuple[tuple[int, ...], tuple[Any, ...]]:
        """The leading sizes of a tensor, and the index of the part that is followed."""
        if level == ROW:
            return (self.batch, _SET_ROWS), (self.place, 0, ...)
        return (self.batch,), (self.place, ...)

    def _argument(self, port: Port, example: Tensor) -> Tensor:
        leading, own = self._own(port.level)
        scalars = np.full(leading + port.shape, FOREIGN, dtype=object)
        scalars[own] = np.reshape(np.array(port.scalars, dtype=object), port.shape)
        tensor = self.tracer.input(example.expand(scalars.shape), scalars)
        return tensor.requires_grad_(port.needs_gradient)

    def _result(self, tensor: Tensor, level: int) -> Port:
        leading, own = self._own(level)
        if tensor.shape[: len(leading)] != leading or not tensor.is_floating_point():
            raise UntraceableError("a result is not a float tensor with the batch leading")
        scalars = self.tracer.read(tensor)[own]
        if any(s is FOREIGN or getattr(s, "level", FIXED) > level for s in scalars.flat):
            raise UntraceableError("it mixes the sequences of a batch, or the rows of a set")
        return _port(scalars, level, tensor.dtype, self.learning and tensor.requires_grad)

    def run(self, step: FlatStep, carry: _Examples, row: _Examples) -> tuple[list[Port], ...]:
        """The new carry and the outputs."""
        arguments = [[self._argument(*pair) for pair in part] for part in (carry, row)]
        with self.tracer.running(self.learning, carry[0][1].device):
            after, outputs, sets = step(*arguments)
        _refuse_own_backward([*after, *outputs])
        levels = [ROW if is_set else STEP for is_set in sets]
        return [self._result(part, STEP) for part in after], [*map(self._result, outputs, levels)]


def trace(
    step: FlatStep,
    carry: Sequence[Tensor],
    rows: Sequence[Tensor],
    constants: Sequence[Tensor],
    *,
    levels: Sequence[int],
    learning: bool,
    twice: bool,
) -> Graph:
    """Trace `step` at the first values of `carry` (B, ...) and `rows` (B, T, ...).

    Traced `twice`, at another place in a batch of another size, it must give the same expressions.
    """
    tracer = Tracer(constants, _MOST_OPERATIONS, sets_vary=ROW in levels)

    def unknown(example: Tensor, level: int, needs_gradient: bool) -> tuple[Port, Tensor]:
        symbols = tracer.symbols(example.shape, example.dtype, level)
        return _port(symbols, level, example.dtype, learning and needs_gradient), example

    with torch.inference_mode(False):
        before = [unknown(part[0], STEP, True) for part in carry]
        inputs = [
            unknown(row[0, 0, 0] if level == ROW else row[0, 0], level, row.requires_grad)
            for row, level in zip(rows, levels, strict=True)
        ]
        after, outputs = _Recording(tracer, learning, 2, 1).run(step, before, inputs)
        if twice:
            again = _Recording(tracer, learning, 3, 0).run(step, before, inputs)
            _refuse_differences([*after, *outputs], [*chain(*again)])
    if [(p.shape, p.dtype) for p in after] != [(p.shape, p.dtype) for p, _ in before]:
        raise UntraceableError("it changes the shape or the type of the carry")

    ports = [port for port, _ in inputs]
    for place, symbols in tracer.used.items():
        constant = constants[place]
        dtype = torch.float64 if bits_of(constant.dtype) == 64 else torch.float32
        ports.append(_port(symbols, FIXED, dtype, learning and constant.requires_grad))
    return Graph([p for p, _ in before], ports, after, outputs, list(tracer.used))
