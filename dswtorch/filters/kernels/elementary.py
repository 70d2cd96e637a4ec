"""Elementary functions as plain arithmetic, to the last digit or two of the type in use.

LLVM would call the C library once for each lane, which costs more than the rest of the filter.
Each function reduces its argument to a short range and sums a series there.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from dswtorch.filters.tracing.expression import (
    absolute,
    apply,
    at_most,
    both,
    divide,
    equal,
    exp,
    expm1,
    less,
    log,
    nearest_integer,
    where,
)

# Constants in parts, the first so short that its product with a whole number is exact.
_PI = (3.140625, 0.0009675025939941406, 1.5099579909783765e-07)
_LOG_2 = (0.693359375, -0.00021219444005469057)


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    total: Any = 0.0
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def _series(x: Any, reach: float, term: Callable[[int], float], precision: np.finfo) -> Any:
    """Σ term(k) · xᵏ, with as many terms as matter for |x| ≤ reach."""
    count = next(k for k in range(1, 99) if abs(term(k)) * reach**k < precision.eps / 4)
    terms = [term(k) for k in range(count)]
    # Odd and even terms apart, which halves the wait for the result.
    return _polynomial(x * x, terms[::2]) + x * _polynomial(x * x, terms[1::2])


def _reduce(value: Any, period: tuple[float, ...]) -> tuple[Any, Any]:
    count = nearest_integer(value / sum(period))
    for part in period:
        value = value - count * part
    return count, value


def _wave(angle: Any, precision: np.finfo, odd: int) -> Any:
    half_turns, rest = _reduce(angle, _PI)
    sign = 1 - 2 * absolute(half_turns - 2 * nearest_integer(half_turns / 2))
    even = _series(rest * rest, 2.5, lambda k: (-1) ** k / math.factorial(2 * k + odd), precision)
    return (sign * rest if odd else sign) * even


def _exp(value: Any, precision: np.finfo) -> Any:
    lowest, highest = math.log(precision.tiny) + 1, math.log(precision.max)
    doublings, rest = _reduce(value, _LOG_2)
    series = _series(rest, 0.35, lambda k: 2 / math.factorial(k), precision)
    result = series * apply("power_of_two", doublings - 1)
    return where(less(value, lowest), 0.0, where(less(highest, value), math.inf, result))


def _expm1(value: Any, precision: np.finfo) -> Any:
    series = _series(value, 0.35, lambda k: 1 / math.factorial(k + 1), precision)
    return where(less(absolute(value), 0.35), value * series, exp(value) - 1)


def _log(value: Any, precision: np.finfo) -> Any:
    subnormal = less(value, 2 * float(precision.tiny))
    normal = value * where(subnormal, 2.0**64, 0.125, value.bits)
    exponent = apply("exponent", normal * math.sqrt(2))
    mantissa = normal * apply("power_of_two", -exponent)
    ratio = divide(mantissa - 1, mantissa + 1)
    series = _series(ratio * ratio, 0.03, lambda k: 2 / (2 * k + 1), precision)
    result = (exponent + where(subnormal, -64.0, 3.0, value.bits)) * math.log(2) + ratio * series
    edge = where(equal(value, 0.0), -math.inf, where(less(value, 0.0), math.nan, value))
    return where(both(less(0.0, value), less(value, math.inf)), result, edge)


def _log1p(value: Any, precision: np.finfo) -> Any:
    """The logarithm of the rounded sum, and a first-order term for what rounding took."""
    total = value + 1
    correction = divide(value - (total - 1), total)
    return log(total) + where(equal(correction, correction), correction, 0.0)


def _within(value: Any, bound: float) -> Any:
    value = where(less(bound, value), bound, value)
    return where(less(value, -bound), -bound, value)


@cache
def _lambert(depth: int) -> list[list[float]]:
    """tanh(x)/x = 1/(1 + x²/(3 + x²/(5 + …))), cut off, as a quotient of polynomials in x²."""
    above, below = np.polynomial.Polynomial([0.0]), np.polynomial.Polynomial([1.0])
    for odd in range(2 * depth - 1, 0, -2):
        above, below = below, odd * below + above * [0, 1]
    return [(part.trim().coef / below.coef[0]).tolist() for part in (above, below)]


def _tanh(value: Any, precision: np.finfo) -> Any:
    if precision.bits == 32:  # where a quotient has digits enough, at a third of the cost
        value = _within(value, 9.5)
        above, below = (_polynomial(value * value, part) for part in _lambert(13))
        return _within(divide(value * above, below), 1.0)
    below = expm1(absolute(value) * -2)
    negative = divide(below, below + 2)
    return where(less(value, 0.0), negative, -negative)


@cache
def _erf_tail(degree: int) -> list[float]:
    """erfc(x) · exp(x²) on [0, 6], as a polynomial in u = 3 / (1 + x/3) − 2."""

    def scaled(u: float) -> float:
        x = 9 / (u + 2) - 3
        return math.erfc(x) * math.exp(x * x)

    fit = np.polynomial.Chebyshev.interpolate(np.vectorize(scaled), degree)
    return np.polynomial.chebyshev.cheb2poly(fit.coef).tolist()


def _erf(value: Any, precision: np.finfo) -> Any:
    size = where(less(6.0, absolute(value)), 6.0, absolute(value))
    tail = _polynomial(9 / (size + 3) - 2, _erf_tail(9 if precision.bits == 32 else 20))
    result = 1 - tail * exp(-(size * size))
    return where(less(value, 0.0), -result, result)


def _atan2(y: Any, x: Any, precision: np.finfo) -> Any:
    across, along = absolute(y), absolute(x)
    steep = less(along, across)
    smaller, larger = where(steep, along, across), where(steep, across, along)
    slope = where(at_most(across + along, 0.0), 0.0, divide(smaller, larger))
    wide = less(math.tan(math.pi / 8), slope)
    rest = where(wide, divide(slope - 1, slope + 1), slope)
    series = _series(rest * rest, 0.172, lambda k: (-1) ** k / (2 * k + 1), precision)
    angle = rest * series + where(wide, math.pi / 4, 0.0, precision.bits)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(less(x, 0.0), math.pi - angle, angle)
    return where(less(y + 1 / y, 0.0), -angle, angle)  # −0 too lies below the cut


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "sin": lambda angle, precision: _wave(angle, precision, odd=1),
    "cos": lambda angle, precision: _wave(angle, precision, odd=0),
    "sigmoid": lambda value, precision: 1 / (1 + exp(-value)),
    "maximum": lambda a, b, precision: where(at_most(b, a), a, where(less(a, b), b, math.nan)),
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "tanh": _tanh,
    "erf": _erf,
    "atan2": _atan2,
}


def expand(node: Any) -> Any:
    """`node`, whose operation is among the `EXPANSIONS`, in simpler ones."""
    return EXPANSIONS[node.operation](*node.arguments, np.finfo(f"f{node.bits // 8}"))
