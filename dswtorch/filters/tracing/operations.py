"""ATen's reductions and linear algebra on arrays of scalars, under ATen's argument names."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dswtorch.filters.tracing import expression as e
from dswtorch.filters.tracing.elementwise import minimum, power, root_of_squares, truth
from dswtorch.filters.tracing.expression import Array, UntraceableError, where

_MOST_SQUARINGS = 24  # so the exponential of a matrix with a norm over 4e6 is NaN


def each(function: Callable[..., Any], *arrays: Any) -> Array:
    """`function` of every entry of `arrays`, which broadcast."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _reduction(combine: Callable[[list[Any]], Any]) -> Callable[..., Array]:
    def run(x: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Array:
        axes = range(x.ndim) if dim in (None, [], ()) or not x.ndim else np.ravel(dim).tolist()
        x = np.moveaxis(x, axes, range(-len(axes), 0))
        kept = x.shape[: x.ndim - len(axes)]
        groups = x.reshape(math.prod(kept), math.prod(x.shape[len(kept) :])).tolist()
        result = np.array([combine(group) for group in groups], dtype=object).reshape(kept)
        return np.expand_dims(result, tuple(axes)) if keepdim else result

    return run


def _best(values: list[Any], sign: float) -> tuple[Any, Any]:
    """The first largest of sign · `values`, and its index."""
    best, index = values[0], 0.0
    for place, value in enumerate(values[1:], 1):
        better = e.either(e.less(sign * best, sign * value), e.negation(e.equal(value, value)))
        best, index = where(better, value, best), where(better, float(place), index)
    return best, index


def _extreme(sign: float, pair: Callable[..., Any]) -> Callable[..., Any]:
    def run(x: Array, dim: Any = None, keepdim: bool = False) -> Any:
        if dim is None:
            return _reduction(lambda values: reduce(pair, values))(x)
        return [_reduction(lambda v, i=i: _best(v, sign)[i])(x, dim, keepdim) for i in (0, 1)]  # type: ignore[misc]

    return run


def _norm(x: Array, ord: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Array:
    def length(values: list[Any]) -> Any:
        if ord == 2:
            return root_of_squares(sum(value * value for value in values))
        sizes = [e.absolute(value) for value in values]
        if math.isinf(ord):
            return reduce(e.maximum if ord > 0 else minimum, sizes)
        return power(sum(power(size, ord) for size in sizes), 1 / ord)

    if ord == 0:
        raise UntraceableError("it calls vector_norm with ord=0")
    return _reduction(length)(x, dim, keepdim)


_sum = _reduction(sum)
_amax = _reduction(lambda values: reduce(e.maximum, values))


def _variance(x: Array, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Array:
    def spread(values: list[Any]) -> Any:
        mean, lost = sum(values) * (1 / len(values)), 1 if correction is None else correction
        return sum((v - mean) * (v - mean) for v in values) * e.reciprocal(len(values) - lost)

    return _reduction(spread)(x, dim, keepdim)


def _below_top(x: Array, dim: int) -> Array:
    return x - each(e.without_gradient, _amax(x, dim, True))


def _softmax(x: Array, dim: int, half_to_float: bool = False) -> Array:
    powers = each(e.exp, _below_top(x, dim))
    return powers * each(e.reciprocal, _sum(powers, dim, True))


def _log_softmax(x: Array, dim: int, half_to_float: bool = False) -> Array:
    x = _below_top(x, dim)
    return x - each(e.log, _sum(each(e.exp, x), dim, True))


def _cholesky(matrix: Array, upper: bool = False, check_errors: bool = False) -> list[Any]:
    root = np.full(matrix.shape, 0.0, dtype=object)
    rest = (matrix + matrix.mT) * 0.5  # torch's gradient is symmetric too
    for done in range(matrix.shape[-1]):
        pivot = each(e.sqrt, rest[..., :1, 0])
        column = rest[..., 1:, 0] * each(e.reciprocal, pivot)
        root[..., done:, done] = np.concatenate([pivot, column], -1)
        rest = rest[..., 1:, 1:] - column[..., None] * column[..., None, :]
    return [root.mT if upper else root, None]


def _solve_triangular(
    matrix: Array, right: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    if not left:
        return _solve_triangular(matrix.mT, right.mT, not upper, True, unitriangular).mT
    if upper:
        flipped = matrix[..., ::-1, ::-1], right[..., ::-1, :]
        return _solve_triangular(*flipped, False, True, unitriangular)[..., ::-1, :]
    solved = []
    for row in range(matrix.shape[-1]):
        pivot = 1.0 if unitriangular else each(e.reciprocal, matrix[..., row, row, None, None])
        solved.append(right[..., :1, :] * pivot)
        right = right[..., 1:, :] - matrix[..., row + 1 :, row, None] * solved[-1]
    return np.concatenate(np.broadcast_arrays(*solved), -2)


def _cholesky_solve(right: Array, root: Array, upper: bool = False) -> Array:
    lower = root.mT if upper else root
    return _solve_triangular(lower.mT, _solve_triangular(lower, right, False), True)


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination, which swaps rows to take the largest pivot."""
    size = matrix.shape[-1]
    batch = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    rows = np.concatenate([np.broadcast_to(a, batch + a.shape[-2:]) for a in (matrix, right)], -1)
    for done in range(size):
        for other in range(done + 1, size):
            first, second = rows[..., done, :].copy(), rows[..., other, :].copy()
            swap = each(e.less, *(each(e.absolute, row[..., :1]) for row in (first, second)))
            rows[..., done, :] = each(where, swap, second, first)
            rows[..., other, :] = each(where, swap, first, second)
        pivot_row = rows[..., done, 1:] * each(e.reciprocal, rows[..., done, :1])
        rows = rows[..., 1:] - rows[..., :1] * pivot_row[..., None, :]
        rows[..., done, :] = pivot_row
    return rows


def _inverse(matrix: Array, check_errors: bool = False) -> list[Any]:
    return [_solve(matrix, np.eye(matrix.shape[-1]).astype(object)), None]


def _matrix_exp(matrix: Array) -> Array:
    """A series for exp(A / 2ⁿ) − I, which keeps its digits when it is then squared n times."""
    norm = _amax(_sum(each(e.absolute, matrix), -1, True), (-2, -1), True)
    scale: Any = 1.0
    needed = [each(e.less, 2.0 ** (n - 2), norm) for n in range(_MOST_SQUARINGS + 1)]
    for n, halve in enumerate(needed, 1):
        scale = each(where, halve, 0.5**n if n <= _MOST_SQUARINGS else math.nan, scale, 32)
    rest = small = matrix * scale
    is_single = all(getattr(entry, "bits", 32) == 32 for entry in matrix.flat)
    for order in range(7 if is_single else 13, 1, -1):
        rest = small + (small @ rest) * (1 / order)
    for halve in needed[:-1]:
        rest = each(where, halve, rest * 2 + rest @ rest, rest)
    return rest + np.eye(matrix.shape[-1])


def _convolution(x: Array, weight: Array, bias: Array | None, *settings: Any) -> Array:
    stride, padding, dilation, transposed, _, groups = settings
    if transposed:
        raise UntraceableError("it calls a transposed convolution")
    axes = tuple(range(2, x.ndim))
    stride, padding, dilation = (np.broadcast_to(s, len(axes)) for s in (stride, padding, dilation))
    x = np.pad(x, [(0, 0), (0, 0), *zip(padding, padding, strict=True)])
    windows = sliding_window_view(x, tuple((np.array(weight.shape[2:]) - 1) * dilation + 1), axes)
    steps: Any = (..., *(slice(None, None, step) for step in (*stride, *dilation)))
    windows = windows[steps]
    summed = (1, *range(x.ndim, windows.ndim)), (1, *axes)
    pairs = zip(np.split(windows, groups, 1), np.split(weight, groups), strict=True)
    result = np.concatenate([np.tensordot(*pair, summed) for pair in pairs], -1)
    return np.moveaxis(result if bias is None else result + bias, -1, 1)


def products(matmul: Callable[[Array, Array], Any]) -> dict[str, Callable[..., Any]]:
    """The rules for ATen's matrix products, in terms of `matmul`."""

    def added(bias: Array, a: Array, b: Array, beta: float = 1, alpha: float = 1) -> Array:
        return bias * beta + matmul(a, b) * alpha

    plain = dict.fromkeys(("mm", "bmm", "mv", "dot"), matmul)
    return plain | dict.fromkeys(("addmm", "baddbmm", "addmv"), added)


# A result of None is torch's own: a status that the kernel does not compute.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _reduction(lambda values: sum(values) * e.reciprocal(len(values))),
    "prod": _reduction(lambda values: reduce(operator.mul, values, 1.0)),
    "var": _variance,
    "amax": _amax,
    "amin": _reduction(lambda values: reduce(minimum, values)),
    "max": _extreme(1.0, e.maximum),
    "min": _extreme(-1.0, minimum),
    "argmax": _reduction(lambda values: _best(values, 1.0)[1]),
    "argmin": _reduction(lambda values: _best(values, -1.0)[1]),
    "any": _reduction(lambda values: reduce(e.either, map(truth, values), 0.0)),
    "all": _reduction(lambda values: reduce(e.both, map(truth, values), 1.0)),
    "cumsum": lambda x, dim, dtype=None: np.cumsum(x, dim),
    "cumprod": lambda x, dim, dtype=None: np.cumprod(x, dim),
    "linalg_vector_norm": _norm,
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    **products(np.matmul),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "linalg_inv_ex": _inverse,
    "linalg_matrix_exp": _matrix_exp,
    "convolution": _convolution,
}
