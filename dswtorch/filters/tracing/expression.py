"""Scalar expressions that can be differentiated and compiled.

Equal expressions are one object, constants fold, and arithmetic with 0 and 1 vanishes as it is
written. NumPy arrays of them give matrix notation. (SymPy expands a chain of updates beyond what
it can handle.)
"""

import gc
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# How often a value changes: once a sequence, each step, each row of a set, or after the last step.
FIXED, STEP, ROW, FINAL = range(4)
CONDITION = 1  # the `bits` of what is true or false


class UntraceableError(Exception):
    """Code that cannot be stated as scalar expressions. The message names the operation."""


@contextmanager
def uncollected() -> Iterator[None]:
    """A trace makes so many lasting objects that the collector would take a third of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Expression:
    """`operation` applied to `arguments`, in a float of so many `bits`. A "symbol" has none.

    `known` holds all expressions of one trace. `depth` counts the sums over a set that must be
    complete before this value can be had.
    """

    __slots__ = ("arguments", "bits", "depth", "known", "level", "operation")

    def __init__(
        self,
        known: dict[Any, "Expression"],
        bits: int,
        level: int,
        operation: str = "symbol",
        arguments: tuple["Scalar", ...] = (),
        depth: int = 0,
    ) -> None:
        self.known, self.bits, self.level = known, bits, level
        self.operation, self.arguments, self.depth = operation, arguments, depth

    def __add__(self, other: Any) -> Any:
        if type(other) is Expression:
            return apply("add", self, other)
        if isinstance(other, np.ndarray):
            return NotImplemented
        return apply("add", self, float(other)) if other else self

    def __mul__(self, other: Any) -> Any:
        if type(other) is Expression:
            if other.operation == "negate":  # signs move outwards, where they cancel or fuse
                return -(self * other.arguments[0])
        elif isinstance(other, np.ndarray):
            return NotImplemented
        elif other in (0, 1, -1):
            return 0.0 if other == 0 else self if other == 1 else -self
        if self.operation == "negate":
            return -(self.arguments[0] * other)
        return apply("multiply", self, other if type(other) is Expression else float(other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Any:
        return self.arguments[0] if self.operation == "negate" else apply("negate", self)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return NotImplemented if isinstance(other, np.ndarray) else self * reciprocal(other)

    def __rtruediv__(self, other: Any) -> Any:
        return reciprocal(self) * other


Scalar: TypeAlias = Expression | float
Array: TypeAlias = NDArray[np.object_]

# A number of another sequence, or of another row of a set. Whatever it touches becomes it.
FOREIGN = Expression({}, 64, FIXED)

# What each operation gives for constants.
MEANINGS: dict[str, Callable[..., Any]] = {
    "divide": np.divide,
    "reciprocal": np.reciprocal,
    "maximum": np.maximum,
    "absolute": np.abs,
    "round": np.rint,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "atan2": np.arctan2,
    "tanh": np.tanh,
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "erf": math.erf,
    "less": operator.lt,
    "at_most": operator.le,
    "equal": operator.eq,
}
_COMMUTING = frozenset(("add", "multiply", "both", "equal"))
_OWN_LEVEL = {"sum": STEP, "total": FINAL}


def apply(operation: str, *arguments: Scalar, bits: int = 0) -> Any:
    """The one expression for `operation` on `arguments`, by default as wide as the widest."""
    known, widest, level, depth = None, 0, FIXED, 0
    for argument in arguments:
        if type(argument) is Expression:
            if argument is FOREIGN:
                return FOREIGN
            known = argument.known
            widest = argument.bits if argument.bits > widest else widest
            level = argument.level if argument.level > level else level
            depth = argument.depth if argument.depth > depth else depth
    if known is None:
        with np.errstate(all="ignore"):
            return float(MEANINGS[operation](*map(float, arguments)))  # type: ignore[arg-type]
    key = (operation, bits, arguments)
    found = known.get(key)
    if found is None and operation in _COMMUTING:
        found = known.get((operation, bits, arguments[::-1]))
    if found is None:
        level, depth = _OWN_LEVEL.get(operation, level), depth + (operation == "sum")
        found = known[key] = Expression(known, bits or widest, level, operation, arguments, depth)
    return found


def _function(operation: str, bits: int = 0) -> Callable[..., Any]:
    return lambda *arguments: apply(operation, *arguments, bits=bits)


sqrt, exp, expm1, log, log1p = map(_function, ("sqrt", "exp", "expm1", "log", "log1p"))
sin, cos, atan2, tanh, erf = map(_function, ("sin", "cos", "atan2", "tanh", "erf"))
absolute, nearest_integer, floor = map(_function, ("absolute", "round", "floor"))
reciprocal, divide, maximum = map(_function, ("reciprocal", "divide", "maximum"))
sigmoid = _function("sigmoid")
less, at_most, equal = (_function(name, CONDITION) for name in ("less", "at_most", "equal"))


def negation(condition: Scalar) -> Any:
    if not isinstance(condition, Expression):
        return float(not condition)
    return condition.arguments[0] if condition.operation == "not" else apply("not", condition)


def both(first: Scalar, second: Scalar) -> Any:
    if not isinstance(first, Expression):
        return second if first else 0.0
    if not isinstance(second, Expression):
        return first if second else 0.0
    return first if first is second else apply("both", first, second)


def either(first: Scalar, second: Scalar) -> Any:
    return negation(both(negation(first), negation(second)))


def where(condition: Scalar, if_true: Scalar, if_false: Scalar, bits: int = 0) -> Any:
    """A choice between numbers. Between two constants it needs to be told its `bits`."""
    if not isinstance(condition, Expression):
        return if_true if condition else if_false
    if condition.operation == "not":
        condition, if_true, if_false = condition.arguments[0], if_false, if_true
    if_true, if_false = _given(condition, if_true, 1), _given(condition, if_false, 2)
    if if_true == if_false:
        return if_true
    bits = bits or max(getattr(if_true, "bits", 0), getattr(if_false, "bits", 0))
    return apply("where", condition, if_true, if_false, bits=bits or 64)


def _given(condition: Scalar, value: Scalar, branch: int) -> Scalar:
    if not isinstance(value, Expression):
        return float(value)
    repeats = value.operation == "where" and value.arguments[0] is condition
    return value.arguments[branch] if repeats else value


def cast(value: Scalar, bits: int) -> Any:
    """`value` as a float of so many `bits`, or as a condition."""
    if not isinstance(value, Expression):
        return float(bool(value) if bits == CONDITION else value)
    if value.bits == bits or value is FOREIGN:
        return value
    if value.bits == CONDITION:
        return where(value, 1.0, 0.0, bits)
    if value.operation == "where" and value.arguments[1:] in ((1.0, 0.0), (0.0, 1.0)):
        condition = value.arguments[0]
        return cast(condition if value.arguments[1] else negation(condition), bits)
    return negation(equal(value, 0.0)) if bits == CONDITION else apply("copy", value, bits=bits)


def without_gradient(value: Scalar) -> Scalar:
    if not isinstance(value, Expression) or value.operation == "detach" or value.bits == CONDITION:
        return value
    return apply("detach", value)


def with_gradient_of(value: Scalar, other: Scalar) -> Scalar:
    nothing = other - without_gradient(other) if isinstance(other, Expression) else 0.0
    return without_gradient(value) + where(equal(nothing, 0.0), nothing, 0.0)


def _equal_constants(one: Scalar, other: Scalar) -> bool:
    if isinstance(one, Expression) or isinstance(other, Expression):
        return False
    return math.isclose(one, other, rel_tol=1e-6) or (math.isnan(one) and math.isnan(other))


def alike(first: Sequence[Scalar], second: Sequence[Scalar]) -> bool:
    """Whether the two are equal, but for the rounding of constants that torch has computed."""
    waiting, seen = [*zip(first, second, strict=False)], set()
    while waiting:
        one, other = pair = waiting.pop()
        if one is other or pair in seen:
            continue
        seen.add(pair)
        if isinstance(one, Expression) and isinstance(other, Expression):
            if one.operation != other.operation or one.operation == "symbol":
                return False
            waiting += zip(one.arguments, other.arguments, strict=True)
        elif not _equal_constants(one, other):
            return False
    return len(first) == len(second)


def in_order(
    roots: Iterable[Scalar], skip: Callable[[Expression], bool] | None = None
) -> list[Expression]:
    """Everything that `roots` need, each after its arguments, but not what to `skip`."""
    ordered: list[Expression] = []
    seen: set[Expression] = set()
    stack: list[tuple[Any, Any]] = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if type(node) is Expression and node not in seen and not (skip and skip(node)):
                seen.add(node)
                stack.append((node, iter(node.arguments)))
                break
        else:
            ordered.append(stack.pop()[0])
    return ordered[:-1]
