"""Evaluates scalar expressions once, with no wait for a compiler: one loop serves them all.

Every number is a float64 register. Operations of one kind that do not wait for one another form a
run, so that the loop seldom has to choose what to do.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import intrinsic

from dswtorch.filters.tracing.expression import (
    Array,
    Expression,
    Scalar,
    UntraceableError,
    apply,
    in_order,
)

_OPERATIONS = (
    *("add", "multiply", "negate", "where", "copy", "dot", "reciprocal", "divide", "less"),
    *("at_most", "equal", "both", "not", "maximum", "absolute", "round", "floor", "sqrt", "exp"),
    *("expm1", "log", "log1p", "sin", "cos", "atan2", "tanh", "sigmoid", "erf"),
)
ADD, MULTIPLY, NEGATE, WHERE, COPY, DOT, RECIPROCAL, DIVIDE, LESS, AT_MOST = range(10)
EQUAL, BOTH, NOT, MAXIMUM, ABSOLUTE, ROUND, FLOOR, SQRT, EXP, EXPM1 = range(10, 20)
LOG, LOG1P, SIN, COS, ATAN2, TANH, SIGMOID, ERF = range(20, 28)
_DTYPES = (torch.float32, torch.float64, torch.int64, torch.int32, torch.bool)
_SHORTEST_DOT = 8


def compiled(**options: Any) -> Callable[[Any], Any]:
    """`numba.njit`, cached on disk where that is possible."""

    def decorate(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # a read-only install and home
            return numba.njit(**options)(function)

    return decorate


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


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
        return code.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(address), emit


@compiled()
def _exchange(tensor: Any, registers: Any, first: int, places: Any) -> None:
    """Read a tensor into the registers from `first`, or if that is negative, write `places`."""
    if first >= 0:
        own = registers[first:]
        for i in range(len(tensor)):
            own[i] = tensor[i]
    else:
        for i in range(len(tensor)):
            tensor[i] = registers[places[i]]


@compiled()
def _transfer(addresses: Any, layout: Any, registers: Any, places: Any) -> None:
    for i in range(len(layout)):
        kind, count, first, start = layout[i]
        memory: Any = _pointer(addresses[i])  # type: ignore[call-arg]
        own = places[start:]
        if kind == 0:
            _exchange(numba.carray(memory, count, np.float32), registers, first, own)
        elif kind == 1:
            _exchange(numba.carray(memory, count, np.float64), registers, first, own)
        elif kind == 2:
            _exchange(numba.carray(memory, count, np.int64), registers, first, own)
        elif kind == 3:
            _exchange(numba.carray(memory, count, np.int32), registers, first, own)
        else:
            _exchange(numba.carray(memory, count, np.uint8), registers, first, own)


@compiled(fastmath={"reassoc", "contract"})
def _dot(left: Any, right: Any) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@compiled(error_model="numpy")
def _rare(operation: int, a: float, b: float) -> float:
    if operation == RECIPROCAL:
        return 1 / a
    if operation == DIVIDE:
        return a / b
    if operation == LESS:
        return a < b
    if operation == AT_MOST:
        return a <= b
    if operation == EQUAL:
        return a == b
    if operation == BOTH:
        return a * b
    if operation == NOT:
        return 1 - a
    if operation == MAXIMUM:
        return a if a >= b else b if a < b else math.nan
    if operation == ABSOLUTE:
        return abs(a)
    if operation == ROUND:
        return np.rint(a)
    if operation == FLOOR:
        return np.floor(a)
    if operation == SQRT:
        return np.sqrt(a)
    if operation == EXP:
        return np.exp(a)
    if operation == EXPM1:
        return np.expm1(a)
    if operation == LOG:
        return np.log(a)
    if operation == LOG1P:
        return np.log1p(a)
    if operation == SIN:
        return np.sin(a)
    if operation == COS:
        return np.cos(a)
    if operation == ATAN2:
        return np.arctan2(a, b)
    if operation == TANH:
        return np.tanh(a)
    if operation == SIGMOID:
        return 1 / (1 + np.exp(-a))
    return math.erf(a)


@compiled()
def _evaluate(
    addresses: Any, layout: Any, inputs: int, runs: Any, operands: Any, places: Any, r: Any
) -> None:
    _transfer(addresses, layout[:inputs], r, places)
    a, b, c = operands[0], operands[1], operands[2]
    for run in range(len(runs)):  # with no slice, each of which would count references
        operation, own = runs[run, 0], range(runs[run, 1], runs[run, 2])
        shift = runs[run, 3] - runs[run, 1]
        if operation == ADD:
            for i in own:
                r[i + shift] = r[a[i]] + r[b[i]]
        elif operation == MULTIPLY:
            for i in own:
                r[i + shift] = r[a[i]] * r[b[i]]
        elif operation in (NEGATE, COPY):
            for i in own:
                r[i + shift] = -r[a[i]] if operation == NEGATE else r[a[i]]
        elif operation == WHERE:
            for i in own:
                r[i + shift] = r[b[i]] if r[a[i]] else r[c[i]]
        elif operation == DOT:
            for i in own:
                r[i + shift] = _dot(r[a[i] : a[i] + c[i]], r[b[i] : b[i] + c[i]])
        else:
            for i in own:
                r[i + shift] = _rare(operation, r[a[i]], r[b[i]])
    _transfer(addresses[inputs:], layout[inputs:], r, places)


class Interpreter:
    """Computes tensors of `outputs` from tensors of `inputs`, each a dtype and its scalars."""

    def __init__(
        self,
        inputs: Sequence[tuple[torch.dtype, Sequence[Expression]]],
        outputs: Sequence[tuple[torch.dtype, Sequence[Scalar]]],
    ) -> None:
        if unknown := {dtype for dtype, _ in (*inputs, *outputs)} - set(_DTYPES):
            raise UntraceableError(f"it takes or gives {unknown.pop()}")
        self._places: dict[Scalar, int] = {}
        self._count, self._inputs = 0, len(inputs)
        layout = []
        for dtype, symbols in inputs:
            layout.append((_DTYPES.index(dtype), len(symbols), self._count, 0))
            self._allot(symbols)
        results: list[Scalar] = []
        for dtype, scalars in outputs:
            layout.append((_DTYPES.index(dtype), len(scalars), -1, len(results)))
            results += scalars
        nodes = in_order(results, self._places.__contains__)
        if any(node.operation == "symbol" for node in nodes):
            raise UntraceableError("it uses the status of a factorisation")
        used = (*results, *(argument for node in nodes for argument in node.arguments))
        constants = list(dict.fromkeys(x for x in used if not isinstance(x, Expression)))
        first_constant = self._allot(constants)

        self._runs, self._operands = self._encode(nodes)
        self._layout = np.array(layout, dtype=np.int64).reshape(-1, 4)
        self._results = np.array([self._places[x] for x in results], dtype=np.uint32)
        self._registers = np.zeros(self._count + 1)
        self._registers[first_constant : first_constant + len(constants)] = constants
        self._places.clear()

    def _allot(self, scalars: Sequence[Scalar]) -> int:
        first, self._count = self._count, self._count + len(scalars)
        self._places.update(zip(scalars, range(first, self._count), strict=True))
        return first

    def _encode(self, nodes: list[Expression]) -> tuple[np.ndarray, np.ndarray]:
        depths: dict[Scalar, int] = {}
        groups = defaultdict(list)
        for node in nodes:
            depths[node] = 1 + max(depths.get(argument, 0) for argument in node.arguments)
            groups[depths[node], node.operation].append(node)
        runs, places = [], self._places
        operands: list[tuple[int, ...]] = []
        for (_, operation), group in sorted(groups.items()):
            start, first = len(operands), self._count
            for node in group:
                sources = [places[argument] for argument in node.arguments]
                if operation != "vector":
                    length = len(node.arguments[0].arguments) if operation == "dot" else 0  # type: ignore[union-attr]
                    operands.append((*sources, length, 0)[:3])
                elif sources == list(range(sources[0], sources[0] + len(sources))):
                    places[node] = sources[0]
                    continue
                else:
                    operands += [(source, 0, 0) for source in sources]
                places[node], self._count = self._count, first + len(operands) - start
            code = COPY if operation in ("vector", "detach") else _OPERATIONS.index(operation)
            runs.append((code, start, len(operands), first))
        columns = np.array(operands, dtype=np.uint32).reshape(-1, 3).T.copy()
        return np.array(runs, dtype=np.uint64).reshape(-1, 4), columns

    def __call__(self, addresses: list[int]) -> None:
        """Run on the dense tensors at `addresses`: the inputs, then the outputs."""
        _evaluate(
            np.array(addresses, dtype=np.int64),
            *(self._layout, self._inputs, self._runs, self._operands),
            *(self._results, self._registers),
        )
