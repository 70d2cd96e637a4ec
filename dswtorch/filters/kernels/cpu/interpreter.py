"""Evaluates scalar expressions once, with no wait for a compiler: one loop serves them all.

Operations of one kind that do not wait for one another form a run, so that the loop in `runs`
seldom has to choose what to do.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import count, repeat
from typing import Any

import numpy as np
import torch

from dswtorch.filters.kernels.cpu.runs import OPERATIONS, STORED, machine
from dswtorch.filters.tracing.expression import (
    Array,
    Expression,
    Scalar,
    UntraceableError,
    apply,
    in_order,
)

_SHORTEST_DOT = 8


def matmul(left: Array, right: Array) -> Any:
    """A product whose long sums stay whole, as "dot" of two "vector"s in adjacent registers."""
    dense = all(isinstance(x, Expression) for array in (left, right) for x in array.flat)
    if left.shape[-1] < _SHORTEST_DOT or min(left.ndim, right.ndim) < 2 or not dense:
        return left @ right
    rows, columns = (
        np.array([apply("vector", *line) for line in a.reshape(-1, a.shape[-1]).tolist()])
        for a in (left, right.mT)
    )
    rows, columns = rows.reshape(*left.shape[:-1], 1), columns.reshape(*right.shape[:-2], 1, -1)
    return np.frompyfunc(lambda row, column: apply("dot", row, column), 2, 1)(rows, columns)


def _address(numbers: array) -> int:
    return numbers.buffer_info()[0]


class Interpreter:
    """Computes tensors of `outputs` from tensors of `inputs`, each a dtype and its scalars."""

    def __init__(
        self,
        inputs: Sequence[tuple[torch.dtype, Sequence[Expression]]],
        outputs: Sequence[tuple[torch.dtype, Sequence[Scalar]]],
    ) -> None:
        if unknown := {dtype for dtype, _ in (*inputs, *outputs)} - STORED.keys():
            raise UntraceableError(f"it takes or gives {unknown.pop()}")
        self._places: dict[Scalar, int] = {}
        self._runs, self._operands, self._registers = array("q"), array("I"), array("d")
        for tensor, (dtype, symbols) in enumerate(inputs):
            self._add_run(("read", dtype), tensor, len(symbols), len(self._registers))
            self._allot(symbols, repeat(0.0, len(symbols)))
        results = [scalar for _, scalars in outputs for scalar in scalars]
        nodes = in_order(results, self._places.__contains__)
        if any(node.operation == "symbol" for node in nodes):
            raise UntraceableError("it uses the status of a factorisation")
        used = (*results, *(argument for node in nodes for argument in node.arguments))
        constants = list(dict.fromkeys(x for x in used if not isinstance(x, Expression)))
        self._allot(constants, constants)
        self._encode(nodes)
        for tensor, (dtype, scalars) in enumerate(outputs, len(inputs)):
            self._add_run(("write", dtype), len(self._operands) // 3, len(scalars), tensor)
            self._operands.extend(x for scalar in scalars for x in (self._places[scalar], 0, 0))
        self._places.clear()

    def _add_run(self, operation: Any, source: int, length: int, target: int) -> None:
        self._runs.extend((OPERATIONS.index(operation), source, length, target))

    def _allot(self, scalars: Sequence[Scalar], values: Iterable[float]) -> None:
        self._places.update(zip(scalars, count(len(self._registers))))
        self._registers.extend(values)

    def _encode(self, nodes: list[Expression]) -> None:
        depths: dict[Scalar, int] = {}
        groups = defaultdict(list)
        for node in nodes:
            depths[node] = 1 + max(map(depths.get, node.arguments, repeat(0)))
            groups[depths[node], node.operation].append(node)
        places = self._places
        for (_, operation), group in sorted(groups.items()):
            first, operands = len(self._registers), list[int]()
            for node in group:
                sources = list(map(places.__getitem__, node.arguments))
                places[node] = first + len(operands) // 3
                if operation != "vector":
                    length = len(node.arguments[0].arguments) if operation == "dot" else 0  # type: ignore[union-attr]
                    operands += (*sources, length, 0)[:3]
                elif sources == list(range(sources[0], sources[0] + len(sources))):
                    places[node] = sources[0]
                else:
                    operands += [x for source in sources for x in (source, 0, 0)]
            operation = "copy" if operation in ("vector", "detach") else operation
            self._add_run(operation, len(self._operands) // 3, len(operands) // 3, first)
            self._operands.extend(operands)
            self._registers.extend(repeat(0.0, len(operands) // 3))

    def __call__(self, addresses: list[int]) -> None:
        """Run on the dense tensors at `addresses`: the inputs, then the outputs."""
        arrays: list[array] = [self._registers, self._operands, array("q", addresses), self._runs]
        machine().call(*map(_address, arrays), len(self._runs) // 4)
