"""Scalar expressions that can be differentiated and compiled.

Equal expressions are one object, and arithmetic with 0 and 1 vanishes as it is written. NumPy
arrays of them give matrix notation. (SymPy expands a chain of updates beyond what it can handle.)
"""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray


class Expression:
    """`operation` applied to `arguments`; a "symbol" has none."""

    __slots__ = ("__weakref__", "arguments", "operation")

    def __init__(self, operation: str, *arguments: "Scalar") -> None:
        self.operation = operation
        self.arguments = arguments

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self if _is(other, 0) else apply("add", self, other)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if _is(other, 0) or _is(other, 1):
            return self if other else 0.0
        return apply("multiply", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Scalar":
        return self.arguments[0] if self.operation == "negate" else apply("negate", self)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return apply("reciprocal", self) * other


Scalar: TypeAlias = Expression | float
Array: TypeAlias = NDArray[np.object_]

_known: WeakValueDictionary[tuple[object, ...], Expression] = WeakValueDictionary()


def _is(value: Scalar, number: float) -> bool:
    return not isinstance(value, Expression) and value == number


def apply(operation: str, *arguments: Scalar) -> Expression:
    """The one expression for `operation` on `arguments`."""
    # Keys hold identities, not the arguments, which they would otherwise keep alive.
    key = (operation, *((id(a),) if isinstance(a, Expression) else float(a) for a in arguments))
    found = _known.get(key)
    if found is None:
        found = _known[key] = Expression(operation, *arguments)
    return found


def _function(operation: str) -> Callable[..., Expression]:
    return lambda *arguments: apply(operation, *arguments)


sqrt, exp, log, sin, cos, atan2 = map(_function, ("sqrt", "exp", "log", "sin", "cos", "atan2"))
absolute, nearest_integer = map(_function, ("absolute", "round"))
less, is_number, both = map(_function, ("less", "is_number", "both"))  # these give conditions
without_gradient = _function("detach")


def where(condition: Expression, if_true: Scalar, if_false: Scalar) -> Scalar:
    if _is(if_true, 0) and _is(if_false, 0):
        return 0.0
    return apply("where", condition, if_true, if_false)


def maximum(first: Scalar, second: Scalar) -> Scalar:
    return where(less(first, second), second, first)


def symbols(*shape: int) -> Array:
    """An array of new unknowns."""
    count = int(np.prod(shape))
    return np.array([Expression("symbol") for _ in range(count)], dtype=object).reshape(shape)


def in_order(roots: Iterable[Scalar], leaves: Container[Expression] = ()) -> list[Expression]:
    """Everything that `roots` need, down to `leaves`, each after its arguments."""
    ordered: list[Expression] = []
    seen: set[Expression] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if not isinstance(node, Expression):
            continue
        if ready:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if node not in leaves:
                stack.extend((argument, False) for argument in reversed(node.arguments))
    return ordered


# From the gradient g of a result r and the arguments, the gradient of each argument.
_CHAIN_RULES: dict[str, Callable[..., tuple[Scalar, ...]]] = {
    "copy": lambda g, r, a: (g,),
    "add": lambda g, r, a, b: (g, g),
    "negate": lambda g, r, a: (-g,),
    "multiply": lambda g, r, a, b: (g * b, g * a),
    "reciprocal": lambda g, r, a: (-(g * r) * r,),
    "sqrt": lambda g, r, a: (g * (0.5 / r),),
    "exp": lambda g, r, a: (g * r,),
    "log": lambda g, r, a: (g / a,),
    "sin": lambda g, r, a: (g * cos(a),),
    "cos": lambda g, r, a: (-g * sin(a),),
    "atan2": lambda g, r, y, x: (g * x / (x * x + y * y), -g * y / (x * x + y * y)),
    "where": lambda g, r, c, a, b: (0.0, where(c, g, 0.0), where(c, 0.0, g)),
    **dict.fromkeys(("symbol", "detach", "round"), lambda g, r, *arguments: ()),
}


def gradient(
    results: Sequence[Scalar], seeds: Sequence[Scalar], variables: Sequence[Expression]
) -> list[Scalar]:
    """Σᵢ seedsᵢ · d resultsᵢ / d variable, for each variable: one reverse pass."""
    totals: dict[Expression, Scalar] = {}

    def add(nodes: Iterable[Scalar], amounts: Iterable[Scalar]) -> None:
        for node, amount in zip(nodes, amounts, strict=False):
            if isinstance(node, Expression) and not _is(amount, 0):
                totals[node] = totals.get(node, 0.0) + amount

    add(results, seeds)
    leaves = set(variables)
    for node in reversed(in_order(results, leaves)):
        if node in totals and node not in leaves:
            add(node.arguments, _CHAIN_RULES[node.operation](totals[node], node, *node.arguments))
    return [totals.get(variable, 0.0) for variable in variables]


def linearize(function: Callable[[Array], Sequence[Scalar]], point: Array) -> tuple[Array, Array]:
    """The value (Dy,) and the Jacobian (Dy, Dx) of `function` at `point` (Dx,)."""
    variables = [Expression("copy", value) for value in point]
    results = function(np.array(variables, dtype=object))
    rows = [gradient([result], [1.0], variables) for result in results]
    return np.array(results, dtype=object), np.array(rows, dtype=object)
