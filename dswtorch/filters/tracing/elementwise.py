"""ATen's elementwise operations on scalars. Those not here are decomposed into these."""

import math
from collections.abc import Callable
from typing import Any

from dswtorch.filters.tracing import expression as e
from dswtorch.filters.tracing.expression import CONDITION, Expression, cast, less, where


def truth(value: Any) -> Any:
    return cast(value, CONDITION)


def minimum(first: Any, second: Any) -> Any:
    return -e.maximum(-first, -second)


def _bits(*values: Any) -> int:
    return max(getattr(value, "bits", 0) for value in values)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else where(less(x, min), min, x)
    return x if max is None else where(less(max, x), max, x)


def _sign(x: Any) -> Any:
    return where(less(0.0, x), 1.0, where(less(x, 0.0), -1.0, 0.0, _bits(x)), _bits(x))


def _copysign(size: Any, sign: Any) -> Any:
    negative = e.either(less(sign, 0.0), less(e.reciprocal(sign), 0.0))  # or −0
    return where(negative, -e.absolute(size), e.absolute(size), _bits(size, sign))


def truncate(x: Any) -> Any:
    return where(less(x, 0.0), -e.floor(-x), e.floor(x))


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode is None:
        return a * e.reciprocal(b)
    return (e.floor if rounding_mode == "floor" else truncate)(e.divide(a, b))


def power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, Expression) and abs(exponent) <= 64 and 2 * exponent % 1 == 0:
        if exponent < 0:
            return e.reciprocal(power(base, -exponent))
        if exponent < 2:
            return (base if exponent >= 1 else 1.0) * (e.sqrt(base) if exponent % 1 else 1.0)
        half = power(base, exponent // 2)
        return half * half * power(base, exponent % 2)
    zero = e.equal(base, 0.0)
    size = e.exp(exponent * e.log(where(zero, 1.0, e.absolute(base))))
    at_zero = where(less(exponent, 0.0), math.inf, cast(e.equal(exponent, 0.0), _bits(size) or 64))
    whole, even = (e.equal(x, e.floor(x)) for x in (exponent, exponent * 0.5))
    signed = where(less(base, 0.0), where(whole, where(even, size, -size), math.nan), size)
    return where(zero, at_zero, signed)


def root_of_squares(squares: Any) -> Any:
    """A length, whose gradient at 0 is 0."""
    zero = e.equal(squares, 0.0)
    return where(zero, 0.0, e.sqrt(where(zero, 1.0, squares)))


def _softplus(x: Any, beta: float = 1.0, threshold: float = 20.0) -> Any:
    linear = less(threshold, x * beta)
    return where(linear, x, e.log1p(e.exp(where(linear, 0.0, x * beta))) * (1 / beta))


def _logaddexp(a: Any, b: Any) -> Any:
    top = e.maximum(a, b)
    gap = where(e.equal(e.absolute(top), math.inf), 0.0, a - b)
    return top + e.log1p(e.exp(-e.absolute(gap)))


def _elu(x: Any, alpha: float = 1.0, scale: float = 1.0, input_scale: float = 1.0) -> Any:
    positive = less(0.0, x)
    return where(positive, x, e.expm1(where(positive, 0.0, x) * input_scale) * alpha) * scale


def _logit(x: Any, eps: float | None = None) -> Any:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return e.log(x / (1 - x))


def _lerp(start: Any, end: Any, weight: Any) -> Any:
    """From the nearer end, so that both are met exactly."""
    near = less(e.absolute(weight), 0.5)
    return where(near, start, end) + where(near, weight, weight - 1) * (end - start)


def _asinh(x: Any) -> Any:
    size = where(less(x, 0.0), -x, x)
    value = e.log1p(size + size * size * e.reciprocal(1 + e.sqrt(1 + size * size)))
    return where(less(x, 0.0), -value, value)


def _round(x: Any, decimals: int = 0) -> Any:
    return e.nearest_integer(x * 10.0**decimals) * 10.0**-decimals


def _differ(a: Any, b: Any) -> Any:
    return e.either(e.both(truth(a), e.negation(truth(b))), e.both(e.negation(truth(a)), truth(b)))


LOGIC: dict[str, Callable[..., Any]] = {
    "and": lambda a, b: e.both(truth(a), truth(b)),
    "or": lambda a, b: e.either(truth(a), truth(b)),
    "not": lambda a: e.negation(truth(a)),
    "xor": _differ,
}
_SAME_NAME = ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "atan2", "tanh", "erf")
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(e, name) for name in (*_SAME_NAME, "sigmoid", "floor", "reciprocal")},
    **{f"logical_{name}": function for name, function in LOGIC.items()},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": lambda a, b: a - b * _divide(a, b, "floor"),
    "fmod": lambda a, b: a - b * _divide(a, b, "trunc"),
    "neg": lambda x: -x,
    "abs": e.absolute,
    "sign": _sign,
    "sgn": _sign,
    "copysign": _copysign,
    "heaviside": lambda x, at_zero: where(e.equal(x, 0.0), at_zero, _sign(x) * 0.5 + 0.5),
    "round": _round,
    "ceil": lambda x: -e.floor(-x),
    "trunc": truncate,
    "pow": power,
    "rsqrt": lambda x: e.reciprocal(e.sqrt(x)),
    "hypot": lambda a, b: e.sqrt(a * a + b * b),
    "exp2": lambda x: e.exp(x * math.log(2)),
    "log2": lambda x: e.log(x) * (1 / math.log(2)),
    "log10": lambda x: e.log(x) * (1 / math.log(10)),
    "tan": lambda x: e.sin(x) * e.reciprocal(e.cos(x)),
    "atan": lambda x: e.atan2(x, 1.0),
    "asin": lambda x: e.atan2(x, e.sqrt((1 - x) * (1 + x))),
    "acos": lambda x: e.atan2(e.sqrt((1 - x) * (1 + x)), x),
    "sinh": lambda x: (e.expm1(x) - e.expm1(-x)) * 0.5,
    "cosh": lambda x: (e.exp(x) + e.exp(-x)) * 0.5,
    "asinh": _asinh,
    "acosh": lambda x: e.log(x + e.sqrt((x - 1) * (x + 1))),
    "atanh": lambda x: (e.log1p(x) - e.log1p(-x)) * 0.5,
    "softplus": _softplus,
    "logaddexp": _logaddexp,
    "relu": lambda x: where(e.at_most(x, 0.0), 0.0, x),
    "elu": _elu,
    # torch could decompose these, but would first spend seconds on importing its compiler.
    "logit": _logit,
    "lerp": _lerp,
    "silu": lambda x: x * e.sigmoid(x),
    "leaky_relu": lambda x, slope=0.01: where(less(0.0, x), x, x * slope),
    "true_divide": _divide,
    "tanh_backward": lambda slope, y: slope * (1 - y * y),
    "sigmoid_backward": lambda slope, y: slope * (y * (1 - y)),
    "threshold_backward": lambda slope, x, threshold: where(e.at_most(x, threshold), 0.0, slope),
    "maximum": e.maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min=min),
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "lt": less,
    "le": e.at_most,
    "gt": lambda a, b: less(b, a),
    "ge": lambda a, b: e.at_most(b, a),
    "eq": e.equal,
    "ne": lambda a, b: e.negation(e.equal(a, b)),
    "isnan": lambda x: e.negation(e.equal(x, x)),
    "isinf": lambda x: e.equal(e.absolute(x), math.inf),
    "where": lambda c, a, b: where(truth(c), a, b, _bits(c, a, b)),
    "masked_fill": lambda x, c, value: where(truth(c), value, x, _bits(c, x, value)),
}
