"""All that a piece of code depends on besides its arguments, so that no trace is used stale.

That is whatever it can reach: attributes, and for code from outside the libraries also methods,
closures and the globals that they name. Tensors count by shape alone, as they become inputs.
"""

import operator
import sys
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from itertools import chain
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from dswtorch.filters.tracing.expression import UntraceableError

_PLAIN = frozenset((type(None), bool, int, float, str, bytes))
_LIBRARIES = frozenset(("torch", "numpy", "dswtorch", *sys.stdlib_module_names))
_BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}
_registers = operator.itemgetter(
    "_parameters", "_buffers", "_modules", "_forward_hooks", "_forward_pre_hooks", "_backward_hooks"
)
_MOST_OBJECTS = 20_000


@cache
def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@lru_cache(maxsize=4096)
def _names(code: CodeType) -> tuple[str, ...]:
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part)]
    return tuple(dict.fromkeys([*code.co_names, *inner]))


class Fingerprint:
    """`key` is equal for code that behaves alike, given the values of its `tensors`."""

    def __init__(self, code: object) -> None:
        self.tensors: list[Tensor] = []
        self._code = code
        self._containers: list[Any] = []
        self._views: list[Iterable[Any]] = []
        self._lookups: list[Callable[[], object]] = []
        self._parts: list[Hashable] = []
        self._seen: dict[int, tuple[int, object]] = {}
        try:
            self._visit(code)
        except RecursionError:
            raise UntraceableError("it reaches too many Python objects to watch") from None
        self.key = tuple(self._parts)

    def watcher(self) -> Callable[[], bool]:
        """A far quicker test of whether all the same objects are still in the same places."""
        views = [c.values() if isinstance(c, dict) else c for c in self._containers] + self._views

        def objects() -> list[object]:
            return [*chain.from_iterable(views), *map(operator.call, self._lookups)]

        before = objects()
        return lambda: len(now := objects()) == len(before) and all(map(operator.is_, now, before))

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Refuse code that keeps a state, which a kernel would not, and undo what it kept."""
        copies = [container.copy() for container in self._containers]
        try:
            yield
        finally:
            after = Fingerprint(self._code)
            if after.key != self.key or any(map(operator.is_not, after.tensors, self.tensors)):
                for container, copy in zip(self._containers, copies, strict=True):
                    container.clear()
                    (container.update if isinstance(copy, dict) else container.extend)(copy)
                raise UntraceableError("it keeps a state of its own from step to step")

    def _visit(self, value: Any) -> None:
        kind, note = type(value), self._parts.append
        if kind in _PLAIN:
            return note(value)
        seen = self._seen.get(id(value))
        if seen is not None:
            return note(("again", seen[0]))
        self._seen[id(value)] = len(self._seen), value
        if len(self._parts) > _MOST_OBJECTS:
            raise RecursionError
        if isinstance(value, Tensor):
            self.tensors.append(value)
            return note((value.shape, value.dtype, value.device, value.requires_grad))
        note(kind)
        if isinstance(value, nn.Module):
            self._visit_module(vars(value))
        elif isinstance(value, dict):
            self._containers.append(value)
            self._visit_all([*value, *value.values()])
        elif isinstance(value, (list, tuple, set, frozenset)):
            self._containers += [value] * isinstance(value, list)
            self._visit_all(value)
        else:
            return self._visit_other(value)
        self._visit_class(kind)

    def _visit_all(self, values: Collection[Any]) -> None:
        note = self._parts.append
        note(len(values))
        for value in values:
            if type(value) in _PLAIN:
                note(value)
            else:
                self._visit(value)

    def _visit_module(self, own: dict[str, Any]) -> None:
        """As for any other object, but quickly: this is done at every call."""
        registers = _registers(own)
        self._containers += own, *registers
        names = [name for name in own if name not in _BOOKKEEPING]
        self._parts += names
        self._parts += chain(*registers)
        self._visit_all([*map(own.get, names), *chain(*map(dict.values, registers))])

    def _visit_class(self, kind: type) -> None:
        if not _is_library(kind.__module__):
            self._visit(kind)

    def _visit_other(self, value: Any) -> None:
        note = self._parts.append
        if isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, type):
            note(value)
            if not _is_library(value.__module__):
                own = vars(value).items()
                self._views.append(vars(value).values())
                self._visit([v for name, v in own if name[:2] != "__" or name == "__call__"])
                self._visit(value.__bases__)
        elif isinstance(value, MethodType):
            self._visit((value.__func__, value.__self__))
        elif isinstance(value, staticmethod | classmethod | property):
            self._visit(value.fget if isinstance(value, property) else value.__func__)
        elif isinstance(value, partial):
            self._visit_all((value.func, *value.args, value.keywords))
        elif isinstance(value, np.ndarray | np.generic):
            note((value.shape, value.dtype, hash(content := value.tobytes())))
            self._lookups.append(lambda: value.tobytes() == content)
        elif isinstance(value, ModuleType) or (
            type(value).__module__.partition(".")[0] in ("torch", "builtins", "logging")
            and not hasattr(value, "__dict__")
        ):
            note(value if isinstance(value, Hashable) else id(value))
        elif hasattr(value, "__dict__") or hasattr(value, "__slots__"):
            self._visit(getattr(value, "__dict__", None))
            self._visit([getattr(value, name, None) for name in getattr(value, "__slots__", ())])
            self._visit_class(type(value))
        else:
            note(value if isinstance(value, Hashable) else repr(value))

    def _visit_function(self, function: FunctionType) -> None:
        self._parts.append(function.__code__)
        for cell in function.__closure__ or ():
            self._lookups.append(partial(getattr, cell, "cell_contents"))
            self._visit(cell.cell_contents)
        if not _is_library(function.__module__):
            self._visit((function.__defaults__, function.__kwdefaults__))
            self._visit_names(function.__globals__, _names(function.__code__), set())

    def _visit_names(self, scope: dict[str, Any], names: tuple[str, ...], done: set[str]) -> None:
        for name in names:
            member = scope.get(name)
            self._lookups.append(partial(scope.get, name))
            self._visit(member)
            module = member.__name__ if isinstance(member, ModuleType) else "torch"
            if not _is_library(module) and module not in done:
                self._visit_names(vars(member), names, done | {module})
