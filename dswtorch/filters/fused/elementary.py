"""Elementary functions as plain arithmetic, to the last digit or two of the type in use.

LLVM would call the C library once for each lane, which costs more than the rest of the filter.
Each function reduces its argument to a short range and sums a Taylor series there.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dswtorch.filters.fused.expression import (
    Expression,
    absolute,
    apply,
    less,
    maximum,
    nearest_integer,
    where,
)

# Constants in parts, the first so short that its product with a whole number is exact.
_PI = (3.140625, 0.0009675025939941406, 1.5099579909783765e-07)
_LOG_2 = (0.693359375, -0.00021219444005469057)


def _series(square: Any, reach: float, term: Callable[[int], float], precision: np.finfo) -> Any:
    """Σ term(k) · squareᵏ, with as many terms as matter for |square| ≤ reach."""
    count = next(k for k in range(1, 99) if abs(term(k)) * reach**k < precision.eps / 4)
    total: Any = term(count - 1)
    for k in reversed(range(count - 1)):
        total = total * square + term(k)
    return total


def _reduce(value: Expression, period: tuple[float, ...]) -> tuple[Expression, Expression]:
    count = nearest_integer(value / sum(period))
    for part in period:
        value = value - count * part
    return count, value


def _wave(angle: Expression, precision: np.finfo, odd: int) -> Expression:
    half_turns, rest = _reduce(angle, _PI)
    sign = 1 - 2 * absolute(half_turns - 2 * nearest_integer(half_turns / 2))
    even = _series(rest * rest, 2.5, lambda k: (-1) ** k / math.factorial(2 * k + odd), precision)
    return (sign * rest if odd else sign) * even


def _exp(value: Expression, precision: np.finfo) -> Any:
    lowest = math.log(precision.tiny) + 1
    doublings, rest = _reduce(value, _LOG_2)
    series = _series(rest, 0.35, lambda k: 1 / math.factorial(k), precision)
    return where(less(value, lowest), 0.0, series * apply("power_of_two", doublings))


def _log(value: Expression, precision: np.finfo) -> Expression:
    exponent = apply("exponent", value * math.sqrt(2))
    mantissa = value * apply("power_of_two", -exponent)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _series(ratio * ratio, 0.03, lambda k: 2 / (2 * k + 1), precision)
    return exponent * math.log(2) + ratio * series


def _atan2(y: Expression, x: Expression, precision: np.finfo) -> Any:
    across, along = absolute(y), absolute(x)
    steep = less(along, across)
    slope = where(steep, along, across) / maximum(across, along)
    wide = less(math.tan(math.pi / 8), slope)
    rest = where(wide, (slope - 1) / (slope + 1), slope)
    series = _series(rest * rest, 0.172, lambda k: (-1) ** k / (2 * k + 1), precision)
    angle = rest * series + where(wide, math.pi / 4, 0.0)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(less(x, 0.0), math.pi - angle, angle)
    return where(less(y, 0.0), -angle, angle)


EXPANSIONS: dict[str, Callable[..., Expression]] = {
    "sin": lambda angle, precision: _wave(angle, precision, odd=1),
    "cos": lambda angle, precision: _wave(angle, precision, odd=0),
    "exp": _exp,
    "log": _log,
    "atan2": _atan2,
}
