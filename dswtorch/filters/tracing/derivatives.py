"""Reverse-mode derivatives of scalar expressions, with torch's choices at the kinks."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from dswtorch.filters.tracing.expression import (
    CONDITION,
    ROW,
    STEP,
    Expression,
    Scalar,
    apply,
    cast,
    cos,
    equal,
    exp,
    in_order,
    less,
    sin,
    where,
)


def _maximum(g: Any, r: Any, a: Any, b: Any) -> tuple[Scalar, Scalar]:
    share = where(equal(a, b), g * 0.5, g)
    return where(less(a, b), 0.0, share), where(less(b, a), 0.0, share)


# From the gradient g of a result r and the arguments, the gradient of each argument.
_CHAIN_RULES: dict[str, Callable[..., tuple[Scalar, ...]]] = {
    "copy": lambda g, r, a: (cast(g, a.bits),),
    "sum": lambda g, r, a: (g,),
    "add": lambda g, r, a, b: (g, g),
    "negate": lambda g, r, a: (-g,),
    "multiply": lambda g, r, a, b: (g * b, g * a if isinstance(b, Expression) else 0.0),
    "divide": lambda g, r, a, b: (g / b, -(g * r) / b),
    "reciprocal": lambda g, r, a: (-(g * r) * r,),
    "maximum": _maximum,
    "absolute": lambda g, r, a: (where(less(a, 0.0), -g, where(less(0.0, a), g, 0.0)),),
    "sqrt": lambda g, r, a: (g * (0.5 / r),),
    "exp": lambda g, r, a: (g * r,),
    "expm1": lambda g, r, a: (g * (r + 1),),
    "log": lambda g, r, a: (g / a,),
    "log1p": lambda g, r, a: (g / (a + 1),),
    "sin": lambda g, r, a: (g * cos(a),),
    "cos": lambda g, r, a: (-g * sin(a),),
    "atan2": lambda g, r, y, x: (g * x / (x * x + y * y), -g * y / (x * x + y * y)),
    "tanh": lambda g, r, a: (g * (1 - r * r),),
    "sigmoid": lambda g, r, a: (g * (r * (1 - r)),),
    "erf": lambda g, r, a: (g * (exp(-(a * a)) * (2 / math.sqrt(math.pi))),),
    "where": lambda g, r, c, a, b: (0.0, where(c, g, 0.0), where(c, 0.0, g)),
    "symbol": lambda g, r: (),
}


def is_flat(node: Expression) -> bool:
    """Whether no gradient passes through `node`."""
    return node.bits == CONDITION or node.operation in ("detach", "round", "floor")


def gradient(
    seeded: Iterable[tuple[Scalar, Expression]], variables: Sequence[Expression]
) -> list[Scalar]:
    """Σ seed · d result / d variable, for each of the symbols `variables`: one reverse pass.

    A value that serves every row of a set, or every step, gets the sum over those.
    """
    seeded = list(seeded)
    active, ordered = set(variables), []
    for node in in_order([result for result, _ in seeded], is_flat):
        if node in active or not active.isdisjoint(node.arguments):
            active.add(node)
            ordered.append(node)

    shares: dict[Scalar, list[Any]] = defaultdict(lambda: [0.0, 0.0, 0.0])  # one for each level
    for result, seed in seeded:
        shares[result][seed.level] += seed
    totals: dict[Expression, Scalar] = {}
    for node in reversed(ordered):
        amounts = shares.pop(node, [0.0, 0.0, 0.0])
        for level, operation in ((ROW, "sum"), (STEP, "total")):
            if node.level < level and amounts[level] != 0:
                amounts[level - 1] += apply(operation, amounts[level])
        total = totals[node] = amounts[node.level]
        if total == 0:
            continue
        level = ROW if node.operation == "sum" else node.level
        slopes = _CHAIN_RULES[node.operation](total, node, *node.arguments)
        for argument, slope in zip(node.arguments, slopes, strict=True):
            if argument in active:
                shares[argument][level] += slope
    return [totals.get(variable, 0.0) for variable in variables]
