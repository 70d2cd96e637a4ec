"""Tensors in nested tuples, lists and dicts. torch's pytree takes as long as a small kernel."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

Form = tuple[Any, ...]
"""All that there is to a tree besides its tensors."""


class Set(NamedTuple):
    """Any number J of rows a step: (B, T, J, ...) outside a step, and (B, J, ...) within."""

    values: Tensor


class Flat(NamedTuple):
    tensors: list[Tensor]
    sets: list[bool]
    """Which of the tensors are those of a `Set`."""
    form: Form


def _form(tree: Any, tensors: list[Tensor], sets: list[bool]) -> Form:
    kind = type(tree)
    if kind is Set or isinstance(tree, Tensor):
        tensors.append(tree.values if kind is Set else tree)
        sets.append(kind is Set)
        return (Set,) if kind is Set else (Tensor,)
    if isinstance(tree, (tuple, list)):
        return kind, *[_form(item, tensors, sets) for item in tree]
    if isinstance(tree, dict):
        return dict, tuple(tree), *[_form(item, tensors, sets) for item in tree.values()]
    return None, tree


def flatten(tree: Any) -> Flat:
    tensors: list[Tensor] = []
    sets: list[bool] = []
    return Flat(tensors, sets, _form(tree, tensors, sets))


def unflatten(form: Form, tensors: Iterator[Tensor]) -> Any:
    """The tree of `form`, with as many of `tensors` as it takes."""
    kind = form[0]
    if kind is Tensor:
        return next(tensors)
    if kind is Set:
        return Set(next(tensors))
    if kind is None:
        return form[1]
    if kind is dict:
        return dict(zip(form[1], [unflatten(item, tensors) for item in form[2:]], strict=True))
    items = [unflatten(item, tensors) for item in form[1:]]
    return kind(*items) if hasattr(kind, "_fields") else kind(items)
