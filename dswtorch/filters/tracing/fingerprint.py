"""All that a piece of code depends on besides its arguments, so that no trace is used stale.

That is whatever it can reach: attributes, and for code from outside the libraries also methods,
closures and the globals that they name. Tensors count by shape alone, as they become inputs.
"""

import dis
import io
import logging
import operator
import sys
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from itertools import chain
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, cast

import numpy as np
from torch import Tensor, jit, nn

from dswtorch.filters.tracing.expression import UntraceableError

_PLAIN = frozenset((type(None), bool, int, float, str, bytes))
_LIBRARIES = frozenset(("torch", "numpy", "dswtorch", *sys.stdlib_module_names))
_MEMO = "_last_fingerprint"
_BOOKKEEPING = frozenset((*vars(nn.Module()), _MEMO))
_REGISTERS = (
    "_parameters",
    "_buffers",
    "_modules",
    "_forward_hooks",
    "_forward_pre_hooks",
    "_backward_hooks",
)
_registers = operator.itemgetter(*_REGISTERS)
_GLOBAL_HOOKS = nn.modules.module._global_forward_hooks, nn.modules.module._global_forward_pre_hooks
_kind_of = operator.attrgetter("shape", "dtype", "device", "requires_grad")
_SPECIAL = ("__call__", "__getattr__", "__getitem__")
_MOST_OBJECTS = 20_000
_ADVICE = "make it a module that holds only what it needs"


@lru_cache(maxsize=1024)
def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@lru_cache(maxsize=4096)
def _names(code: CodeType) -> tuple[str, ...]:
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part)]
    return tuple(dict.fromkeys([*code.co_names, *inner]))


@lru_cache(maxsize=4096)
def _imports(code: CodeType) -> tuple[str, ...]:
    """The user's modules that `code` imports as it runs."""
    found = [one.argval for one in dis.get_instructions(code) if one.opname == "IMPORT_NAME"]
    inner = [_imports(part) for part in code.co_consts if isinstance(part, CodeType)]
    return tuple(name for name in chain(found, *inner) if not _is_library(name))


@lru_cache(maxsize=1024)
def _heeds_training(kind: Any) -> bool:
    """Whether a library's module may behave otherwise after `eval()`."""
    if kind.__module__.startswith("torch."):
        return kind not in (nn.Linear, nn.Sequential, nn.ModuleList, nn.ModuleDict)
    bases = [base for base in kind.__mro__ if base is not nn.Module]
    methods = [f for base in bases for f in vars(base).values() if isinstance(f, FunctionType)]
    return any("training" in _names(method.__code__) for method in methods)


class _Key:
    """A long tuple that is hashed once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Key) or self._parts is other._parts:
            return isinstance(other, _Key)
        if self._parts != other._parts:
            return False
        other._parts = self._parts  # which makes the next comparison quick
        return True


class Fingerprint:
    """`key` is equal for code that behaves alike, given the values of its `tensors`."""

    def __init__(self, code: object) -> None:
        self.tensors: list[Tensor] = []
        self.has_users_code = False
        self._code = code
        self._containers: list[Any] = []
        self._views: list[Collection[Any]] = []
        self._lookups: list[Callable[[], object]] = []
        self._attributes: dict[int, Callable[[], tuple[object, ...]]] = {}  # of each module
        self._parts: list[Any] = []
        self._seen: dict[int, tuple[int, object]] = {}
        self._modes: list[bool] = []
        self._heeds_modes = False
        try:
            self._visit_all((code, *_GLOBAL_HOOKS))
        except RecursionError:
            raise UntraceableError(f"it reaches too many objects to watch ({_ADVICE})") from None
        self.key = _Key((*self._parts, *self._modes * self._heeds_modes))

    @cached_property
    def is_current(self) -> Callable[[], bool]:
        """A far quicker test of whether all is as it was when this was first asked for."""
        containers, lookups, tensors = self._containers, self._lookups, self.tensors
        plain = [one for one in containers if one and id(one) not in self._attributes]
        views = [*plain, *(one.values() for one in plain if isinstance(one, dict)), *self._views]
        getters = list(self._attributes.values())

        def objects() -> list[object]:
            found = chain(views, map(operator.call, getters))
            return [*chain.from_iterable(found), *map(operator.call, lookups)]

        def outline() -> list[object]:
            return [*map(len, containers), *map(_kind_of, tensors)]

        def is_current() -> bool:
            try:
                now = objects()
            except KeyError:
                return False
            same = len(now) == len(before) and all(map(operator.is_, now, before))
            return same and outline() == earlier

        before, earlier = objects(), outline()
        return is_current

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
                    (getattr(container, "update", None) or container.extend)(copy)
                raise UntraceableError("it keeps a state of its own from step to step")

    def _watched(self, lookup: Callable[..., Any], *arguments: Any) -> Any:
        self._lookups.append(partial(lookup, *arguments))
        return lookup(*arguments)

    def _visit(self, value: Any) -> None:
        kind, note = type(value), self._parts.append
        if kind in _PLAIN:
            return note((kind, value) if kind in (bool, int) else value)  # or 1 would equal 1.0
        seen = self._seen.get(id(value))
        if seen is not None:
            return note(("again", seen[0]))
        self._seen[id(value)] = len(self._seen), value
        if len(self._parts) > _MOST_OBJECTS:
            raise RecursionError
        if isinstance(value, Tensor):
            self.tensors.append(value)
            return note(_kind_of(value))
        note(kind)
        if isinstance(value, jit.ScriptModule | jit.ScriptFunction):
            raise UntraceableError("it runs TorchScript")
        if isinstance(value, Iterator) and not isinstance(value, io.IOBase):
            raise UntraceableError(f"it reaches an iterator, which a trace uses up ({_ADVICE})")
        if isinstance(value, nn.Module):
            self._visit_module(value)
        elif isinstance(value, dict):
            self._containers.append(value)
            self._visit_all([*value, *value.values()])
        elif isinstance(value, (list, tuple, set, frozenset, deque)):
            self._containers += [value] * (not isinstance(value, (tuple, frozenset)))
            self._visit_all(value)
        else:
            return self._visit_other(value)
        self._visit_class(value)

    def _visit_all(self, values: Collection[Any]) -> None:
        self._parts.append(len(values))
        for value in values:
            self._visit(value)

    def _visit_module(self, module: nn.Module) -> None:
        own = vars(module)
        registers = _registers(own)
        self._containers += own, *registers
        self._modes.append(module.training)
        self._heeds_modes |= _heeds_training(cast(Hashable, type(module)))
        names = [name for name in own if name not in _BOOKKEEPING]
        watched = operator.itemgetter(*names, "training", *_REGISTERS[:4])
        self._attributes[id(own)] = partial(watched, own)
        self._parts += names
        self._parts += chain(*registers)
        self._visit_all([*map(own.get, names), *chain(*map(dict.values, registers))])

    def _visit_class(self, value: object) -> None:
        if isinstance(value, nn.Module) or not _is_library(type(value).__module__):
            self._visit(self._watched(type, value))

    def _visit_type(self, kind: type) -> None:
        self._parts.append(kind)
        own = vars(kind)
        if not _is_library(kind.__module__):
            self._views.append(own.values())
            self._visit({n: v for n, v in own.items() if n[:2] != "__" or n in _SPECIAL})
        elif kind.__module__.startswith("dswtorch.models"):  # whose methods users may replace
            self._views.append(own.values())
            methods = [(n, v) for n, v in own.items() if type(v) is FunctionType]
            self._visit_all([pair for pair in methods if not _is_library(pair[1].__module__)])
        for base in kind.__bases__:  # a library may derive from a user's class, as parametrize does
            if base not in (nn.Module, object):
                self._visit(base)

    def _visit_other(self, value: Any) -> None:
        note = self._parts.append
        if isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, type):
            self._visit_type(value)
        elif isinstance(value, MethodType):
            self._visit((value.__func__, value.__self__))
        elif isinstance(value, staticmethod | classmethod | property):
            self._visit(value.fget if isinstance(value, property) else value.__func__)
        elif isinstance(value, partial):
            self._visit_all((value.func, *value.args, value.keywords))
        elif isinstance(value, np.ndarray | np.generic):
            note((value.shape, value.dtype, hash(content := value.tobytes())))
            self._lookups.append(lambda: value.tobytes() == content)
        elif isinstance(value, ModuleType) and not _is_library(value.__name__):  # of settings
            self._views.append(vars(value).values())
            self._visit_all([pair for pair in vars(value).items() if type(pair[1]) in _PLAIN])
        elif isinstance(value, ModuleType | logging.Logger) or (
            type(value).__module__.partition(".")[0] in ("torch", "builtins")
            and not hasattr(value, "__dict__")
        ):
            note(value if isinstance(value, Hashable) else id(value))
        elif hasattr(value, "__dict__") or hasattr(value, "__slots__"):
            self._visit(getattr(value, "__dict__", None))
            slots = [
                name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())
            ]
            self._visit([self._watched(getattr, value, n, None) for n in slots if n[:2] != "__"])
            self._visit_class(value)
        elif isinstance(value, Hashable):
            note(value)
        else:
            note(text := repr(value))
            self._lookups.append(lambda: repr(value) == text)

    def _visit_function(self, function: FunctionType) -> None:
        if _is_library(function.__module__):
            self._parts.append(function.__code__)
        else:  # a notebook's autoreload puts new code into the old function
            code = self._watched(getattr, function, "__code__")
            self._parts.append(code)
            self.has_users_code = True
            self._heeds_modes |= "training" in (*_names(code), *code.co_consts)
            self._visit(self._watched(getattr, function, "__defaults__"))
            self._visit((function.__kwdefaults__, vars(function)))
            self._visit_names(function.__globals__, _names(code), set())
            for name in _imports(code):
                self._visit_member(self._watched(sys.modules.get, name), _names(code), set())
        for cell in function.__closure__ or ():
            self._visit(self._watched(_content, cell))

    def _visit_names(self, scope: dict[str, Any], names: tuple[str, ...], done: set[str]) -> None:
        for name in names:
            self._visit_member(self._watched(scope.get, name), names, done)

    def _visit_member(self, member: object, names: tuple[str, ...], done: set[str]) -> None:
        """Of a Python module, only what the code `names`."""
        if not isinstance(member, ModuleType):
            return self._visit(member)
        self._parts.append(member)
        if not _is_library(member.__name__) and member.__name__ not in done:
            self._visit_names(vars(member), names, done | {member.__name__})


def _content(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that has no value yet
        return None


class Memo:
    """Keeps a fingerprint until its code changes. A copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self._last: tuple[Sequence[object], Fingerprint] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()

    @classmethod
    def kept_by(cls, module: nn.Module) -> "Memo":
        own = vars(module)
        return own.get(_MEMO) or own.setdefault(_MEMO, cls())

    def fingerprint(self, code: object, parts: Sequence[object]) -> Fingerprint:
        """Of `code`, which is taken to be the last one if it is made of the very same `parts`."""
        last = self._last
        same = last and len(last[0]) == len(parts) and all(map(operator.is_, last[0], parts))
        if last and same and last[1].is_current():
            return last[1]
        found = Fingerprint(code)
        found.is_current()
        self._last = parts, found
        return found


class Recurring(NamedTuple):
    """`code` that is put together for each call from lasting `parts`, with the last one's memo."""

    code: Callable[..., Any]
    parts: Sequence[object]
    memo: Memo

    def __call__(self, *arguments: Any) -> Any:
        return self.code(*arguments)


def fingerprint(code: object) -> Fingerprint:
    """The last one, if `code` has a place to keep it and has not changed."""
    if isinstance(code, Recurring):
        return code.memo.fingerprint(code.code, code.parts)
    if isinstance(code, nn.Module):
        return Memo.kept_by(code).fingerprint(code, [code])
    return Fingerprint(code)
