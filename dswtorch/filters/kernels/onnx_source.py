"""Writes a traced call as an ONNX graph, which computes in float64 as the live step does.

A runtime spends more on starting a node than on its arithmetic. So scalar operations of one kind
that do not wait for one another become one node, whose operands are gathered from earlier ones.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, count
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from dswtorch.filters.tracing.expression import Expression, Scalar, UntraceableError, in_order

_OPSET, _IR_VERSION = 18, 8
_PLAIN = {
    "add": "Add",
    "multiply": "Mul",
    "divide": "Div",
    "negate": "Neg",
    "reciprocal": "Reciprocal",
    "maximum": "Max",
    "absolute": "Abs",
    "round": "Round",
    "sqrt": "Sqrt",
    "exp": "Exp",
    "log": "Log",
    "sin": "Sin",
    "tanh": "Tanh",
    "both": "Mul",
}
_COMPARISONS = {"less": "Less", "at_most": "LessOrEqual", "equal": "Equal"}
_UNCHANGED = ("copy", "detach")
_TINY = 1e-5  # below which two terms of a series beat the difference of two numbers near 1


class _Graph:
    """Nodes on float64 vectors, in which a condition is 0 or 1. A value is its name."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.initializers: list[TensorProto] = []
        self._numbers: dict[float, str] = {}
        self._names = (f"v{number:x}" for number in count())

    def constant(self, values: Any, dtype: Any = np.float64) -> str:
        name = next(self._names)
        self.initializers.append(numpy_helper.from_array(np.asarray(values, dtype), name))
        return name

    def __call__(self, kind: str, *operands: str | float, name: str = "", **options: Any) -> str:
        for number in {x for x in operands if not isinstance(x, str)} - self._numbers.keys():
            self._numbers[number] = self.constant(number)
        names = [x if isinstance(x, str) else self._numbers[x] for x in operands]
        name = name or next(self._names)
        self.nodes.append(helper.make_node(kind, names, [name], **options))
        return name

    def double(self, value: str) -> str:
        return self("Cast", value, to=TensorProto.DOUBLE)

    def in_float32(self, kind: str, value: str) -> str:
        return self.double(self(kind, self("Cast", value, to=TensorProto.FLOAT)))


def _cos(g: _Graph, x: str) -> str:
    return g("Sin", g("Add", x, math.pi / 2))


def _atan2(g: _Graph, y: str, x: str) -> str:
    """A float32 estimate, and the tangent of what it leaves over."""
    x = g("Where", g("Equal", g("Max", g("Abs", x), g("Abs", y)), 0.0), 1.0, x)
    angle = g.in_float32("Atan", g("Div", y, x))
    half_turn = g("Where", g("Less", y, 0.0), -math.pi, math.pi)
    angle = g("Where", g("Less", x, 0.0), g("Add", angle, half_turn), angle)
    sin, cos = g("Sin", angle), _cos(g, angle)
    across = g("Sub", g("Mul", y, cos), g("Mul", x, sin))
    return g("Add", angle, g("Div", across, g("Add", g("Mul", x, cos), g("Mul", y, sin))))


def _near_zero(g: _Graph, x: str, curvature: float, otherwise: str) -> str:
    series = g("Add", x, g("Mul", g("Mul", x, x), curvature))
    return g("Where", g("Less", g("Abs", x), _TINY), series, otherwise)


def _floor(g: _Graph, x: str) -> str:
    nearest = g("Round", x)
    return g("Sub", nearest, g.double(g("Less", x, nearest)))


# What ONNX lacks, or onnxruntime has only in float32.
_COMPOSED: dict[str, Callable[..., str]] = {
    "not": lambda g, x: g("Sub", 1.0, x),
    "where": lambda g, condition, a, b: g("Where", g("Cast", condition, to=TensorProto.BOOL), a, b),
    "expm1": lambda g, x: _near_zero(g, x, 0.5, g("Sub", g("Exp", x), 1.0)),
    "log1p": lambda g, x: _near_zero(g, x, -0.5, g("Log", g("Add", x, 1.0))),
    "erf": lambda g, x: g.in_float32("Erf", x),
    # Older onnxruntimes fuse x · Sigmoid(x) into a kernel that they have only in float32.
    "sigmoid": lambda g, x: g("Reciprocal", g("Add", g("Exp", g("Neg", x)), 1.0)),
    "cos": _cos,
    "atan2": _atan2,
    "floor": _floor,
}


def _runs(nodes: list[Expression]) -> Iterator[list[Expression]]:
    """`nodes` in few groups of one operation, each after the groups that it needs."""
    users, waits = defaultdict(list), Counter[Expression]()
    height = dict.fromkeys(nodes, 0)  # the longest chain of nodes that wait for each
    for node in reversed(nodes):
        for argument in node.arguments:
            if isinstance(argument, Expression) and argument in height:
                users[argument].append(node)
                waits[node] += 1
                height[argument] = max(height[argument], height[node] + 1)
    ready: dict[str, list[Expression]] = defaultdict(list)
    urgency = Counter[str]()
    freed = [node for node in nodes if not waits[node]]
    while freed or ready:
        for node in freed:
            ready[node.operation].append(node)
            urgency[node.operation] = max(urgency[node.operation], height[node])
        free = (name for name in ready if name in (*_UNCHANGED, "vector"))
        operation = next(free, None) or max(ready, key=urgency.__getitem__)
        del urgency[operation]
        run, freed = ready.pop(operation), []
        yield run
        for user in (user for node in run for user in users[node]):
            waits[user] -= 1
            if not waits[user]:
                freed.append(user)


class _Writer:
    def __init__(self) -> None:
        self.graph = _Graph()
        self._places: dict[Scalar, tuple[str, int]] = {}
        self._sizes: dict[str, int] = {}

    def keep(self, vector: str, scalars: Sequence[Scalar]) -> None:
        self._places.update((scalar, (vector, index)) for index, scalar in enumerate(scalars))
        self._sizes[vector] = len(scalars)

    def gathered(self, *wanted: Sequence[Any]) -> list[str]:
        """A tensor for each of `wanted`, which are lists of scalars or of such lists."""
        g, places = self.graph, self._places
        arrays = [np.array(scalars, dtype=object) for scalars in wanted]
        found = []
        for array in arrays:
            if not any(isinstance(scalar, Expression) for scalar in array.flat):
                found.append(g.constant(array))
                continue
            if numbers := list(dict.fromkeys(x for x in array.flat if type(x) is not Expression)):
                self.keep(g.constant(numbers), numbers)
            vectors = list(dict.fromkeys(places[scalar][0] for scalar in array.flat))
            *starts, total = accumulate(map(self._sizes.__getitem__, vectors), initial=0)
            start = dict(zip(vectors, starts, strict=True))
            indices = [start[places[x][0]] + places[x][1] for x in array.flat]
            whole = g("Concat", *vectors, axis=0) if len(vectors) > 1 else vectors[0]
            if array.ndim > 1 or indices != list(range(total)):
                whole = g("Gather", whole, g.constant(np.reshape(indices, array.shape), np.int32))
            found.append(whole)
        return found

    def compute(self, results: Sequence[Scalar]) -> None:
        g = self.graph
        for run in _runs(in_order(results, self._places.__contains__)):
            operation = run[0].operation
            if operation in _UNCHANGED:
                self._places.update((node, self._places[node.arguments[0]]) for node in run)
            elif operation == "dot":
                self._dots(run)
            elif operation != "vector":
                operands = self.gathered(*zip(*(node.arguments for node in run), strict=True))
                if operation in _PLAIN:
                    self.keep(g(_PLAIN[operation], *operands), run)
                elif operation in _COMPARISONS:
                    self.keep(g.double(g(_COMPARISONS[operation], *operands)), run)
                elif operation in _COMPOSED:
                    self.keep(_COMPOSED[operation](g, *operands), run)
                else:
                    raise UntraceableError(f"ONNX is not given the operation '{operation}'")

    def _dots(self, run: list[Any]) -> None:
        """One matrix product for each left-hand vector."""
        products = defaultdict(list)
        for node in run:
            products[node.arguments[0]].append(node)
        for left, nodes in products.items():
            operands = self.gathered([n.arguments[1].arguments for n in nodes], left.arguments)
            self.keep(self.graph("MatMul", *operands), nodes)


def onnx_model(
    inputs: Mapping[str, Sequence[Expression]],
    constants: Sequence[tuple[Sequence[Expression], Sequence[float]]],
    outputs: Mapping[str, Sequence[Scalar]],
) -> onnx.ModelProto:
    """The model that computes float32 vectors of `outputs` from those of `inputs`."""
    writer = _Writer()
    g = writer.graph
    for name, symbols in inputs.items():
        writer.keep(g.double(name), symbols)
    for symbols, values in constants:
        writer.keep(g.constant(values), symbols)
    writer.compute([scalar for scalars in outputs.values() for scalar in scalars])
    for name, vector in zip(outputs, writer.gathered(*outputs.values()), strict=True):
        g("Cast", vector, name=name, to=TensorProto.FLOAT)
    takes, gives = (
        [
            helper.make_tensor_value_info(name, TensorProto.FLOAT, [len(x)])
            for name, x in end.items()
        ]
        for end in (inputs, outputs)
    )
    read = {name for node in g.nodes for name in node.input}
    kept = [tensor for tensor in g.initializers if tensor.name in read]
    return helper.make_model(
        helper.make_graph(g.nodes, "step", takes, gives, initializer=kept),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="dswtorch",
    )
