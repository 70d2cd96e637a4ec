"""Indices and orders that depend on the data, as chains of choices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dswtorch.filters.tracing import expression as e
from dswtorch.filters.tracing.expression import Array, UntraceableError, where
from dswtorch.filters.tracing.operations import each


def _checked(in_range: Any, value: Any) -> Any:
    """NaN where torch would raise an error, which a kernel cannot. A known zero stays known."""
    return value if value == 0 else where(in_range, value, math.nan)


def _gather(x: Array, dim: int, index: Array, sparse_grad: bool = False) -> Array:
    in_range = each(lambda i: e.both(e.at_most(0.0, i), e.less(i, float(x.shape[dim]))), index)
    return each(_checked, in_range, _chosen(x, dim, index))


def _chosen(x: Array, dim: int, index: Array) -> Array:
    x = x[tuple(slice(None if a == dim % x.ndim else n) for a, n in enumerate(index.shape))]
    chosen: Any = x.take([0], dim)
    for place in range(1, x.shape[dim]):
        chosen = each(where, each(e.equal, index, float(place)), x.take([place], dim), chosen)
    return np.broadcast_to(chosen, index.shape)


def _index_select(x: Array, dim: int, index: Array) -> Array:
    shape = list(x.shape)
    shape[dim] = index.size
    along = index.reshape(-1, *[1] * (x.ndim - 1 - dim % x.ndim))
    return _gather(x, dim, np.broadcast_to(along, shape))


def _index(x: Array, indices: list[Array | None]) -> Array:
    axes = [axis for axis, index in enumerate(indices) if index is not None]
    x, given = np.moveaxis(x, axes, range(len(axes))), [indices[axis] for axis in axes]
    chosen: Any = 0.0
    in_range: Any = 0.0
    for places in np.ndindex(x.shape[: len(axes)]):
        hit: Any = 1.0
        for index, place, size in zip(given, places, x.shape, strict=False):
            same = (each(e.equal, index, float(name)) for name in (place, place - size))
            hit = each(e.both, hit, each(e.either, *same))
        wide = hit[(..., *[None] * (x.ndim - len(axes)))]
        chosen, in_range = each(where, wide, x[places], chosen), each(e.either, in_range, wide)
    chosen = each(_checked, in_range, chosen)
    first = axes[0] if axes[-1] - axes[0] < len(axes) else 0  # as NumPy places them
    return np.moveaxis(chosen, range(hit.ndim), range(first, first + hit.ndim))


def _scatter(x: Array, dim: int, index: Array, source: Any) -> Array:
    x, index = np.moveaxis(x, dim, -1), np.moveaxis(index, dim, -1)
    source = np.moveaxis(source, dim, -1) if np.ndim(source) else np.full(index.shape, source)
    if not x.shape[:-1] == index.shape[:-1] == source.shape[:-1]:
        raise UntraceableError("it scatters into a part of a tensor")
    for place in range(index.shape[-1]):
        hit = each(e.equal, index[..., place, None], np.arange(x.shape[-1]).astype(object))
        x = each(where, hit, source[..., place, None], x)
    return np.moveaxis(x, -1, dim)


def _index_add(x: Array, dim: int, index: Array, source: Array, alpha: float = 1) -> Array:
    x, source = np.moveaxis(x, dim, -1), np.moveaxis(source, dim, -1) * alpha
    for place, target in enumerate(index.ravel()):
        hit = each(e.equal, target, np.arange(x.shape[-1]).astype(object))
        x = x + each(where, hit, source[..., place, None], 0.0)
    return np.moveaxis(x, -1, dim)


def _search(edges: Array, x: Any, right: bool = False, side: Any = None, **options: Any) -> Array:
    if options.get("sorter") is not None:
        raise UntraceableError("it calls searchsorted with a sorter")
    passed = e.less if right or side == "right" else e.at_most  # which NaN never is
    edges = edges if edges.ndim == 1 else edges[..., None, :]
    return edges.shape[-1] - each(e.cast, each(passed, np.asarray(x)[..., None], edges), 64).sum(-1)


def _sort(x: Array, dim: int = -1, descending: bool = False, stable: bool = True) -> list[Array]:
    """An entry's place is the number of entries that come before it. NaN is the largest."""
    keys = each(lambda v: where(e.equal(v, v), v, math.inf), np.moveaxis(x, dim, -1))
    keys, size = -keys if descending else keys, x.shape[dim]
    pairs = keys[..., None, :], keys[..., None]
    earlier = np.where(
        np.tri(size, k=-1, dtype=bool), each(e.at_most, *pairs), each(e.less, *pairs)
    )
    ranks = each(e.cast, earlier, 64).sum(-1)
    places = np.broadcast_to(np.arange(size, dtype=float).astype(object), ranks.shape)
    order = np.moveaxis(_scatter(places, -1, ranks, places), -1, dim)
    return [_chosen(x, dim, order), order]


def _top(x: Array, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> list[Array]:
    return [part.take(range(k), dim) for part in _sort(x, dim, largest)]


def _median(x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return _median(x.ravel(), 0)[0]
    middle = (x.shape[dim] - 1) // 2
    return [part.take([middle] if keepdim else middle, dim) for part in _sort(x, dim)]


LOOKUPS: dict[str, Callable[..., Any]] = {
    "gather": _gather,
    "index_select": _index_select,
    "index": _index,
    "scatter": _scatter,
    "index_add": _index_add,
    "searchsorted": _search,
    "sort": _sort,
    "topk": _top,
    "median": _median,
}
