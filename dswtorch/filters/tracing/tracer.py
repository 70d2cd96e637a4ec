"""Follows every number through torch code, which runs once on real tensors.

Beside the storage of each traced tensor lies an array of expressions. Views and in-place changes
therefore need no rules, and what touches no traced tensor is simply a constant.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from dswtorch.filters.tracing import expression as e
from dswtorch.filters.tracing.elementwise import ELEMENTWISE, LOGIC, truncate
from dswtorch.filters.tracing.escapes import NoEscape
from dswtorch.filters.tracing.expression import Array, Expression, UntraceableError
from dswtorch.filters.tracing.lookups import LOOKUPS
from dswtorch.filters.tracing.operations import OPERATIONS, each

aten = torch.ops.aten
# These only rearrange the numbers of their first argument, and of the one at the given place.
_MOVES: dict[str, int] = {
    **dict.fromkeys(("cat", "stack", "clone", "flip", "roll", "repeat", "tril", "triu"), 0),
    **dict.fromkeys(("diag_embed", "block_diag", "index", "index_select", "gather"), 0),
    **dict.fromkeys(("slice_scatter", "select_scatter", "diagonal_scatter", "copy"), 1),
    "index_put": 2,
}
_SHAPE_ONLY = ("_has_same_storage_numel", "is_same_size", "_linalg_check_errors", "_assert_async")


@cache
def bits_of(dtype: torch.dtype) -> int:
    """The width of the expressions for `dtype`. Whole numbers are held in floats."""
    if dtype.is_complex or (dtype.is_floating_point and dtype.itemsize < 4):
        raise UntraceableError(f"it computes in {dtype}")
    return e.CONDITION if dtype == torch.bool else 32 if dtype == torch.float32 else 64


def _each_tensor(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, (list, tuple)):
        return [_each_tensor(function, item) for item in value]
    if isinstance(value, dict):
        return {key: _each_tensor(function, item) for key, item in value.items()}
    return value


def _tensors(value: Any) -> list[Tensor]:
    found: list[Tensor] = []
    _each_tensor(found.append, value)
    return found


def _storage(tensor: Tensor) -> int:
    return 0 if tensor._is_zerotensor() else tensor.untyped_storage()._cdata


@lru_cache(maxsize=1024)
def _offsets(shape: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
    return np.asarray(sum(map(np.multiply, np.indices(shape, sparse=True), strides)))


def _places(tensor: Tensor) -> np.ndarray:
    """Where each entry lies in the storage."""
    return _offsets(tensor.shape, tensor.stride()) + int(tensor.storage_offset())


class _Kind(NamedTuple):
    name: str
    is_random: bool
    needs_no_values: bool
    is_mutable: bool


@cache
def _kind_of(func: Any) -> _Kind:
    name = func.overloadpacket.__name__
    is_view = func.is_view or torch.Tag.inplace_view in func.tags
    is_view = is_view or name in ("_unsafe_view", "unsafe_split", *_SHAPE_ONLY)
    is_fresh = name.endswith("_like") or name.lstrip("_").startswith("new_")
    is_random = torch.Tag.nondeterministic_seeded in func.tags
    return _Kind(name, is_random, is_view or is_fresh, func._schema.is_mutable)


def _fills_by_mask(_: Tensor, indices: list[Any], value: Tensor, accumulate: bool = False) -> bool:
    """As `x[x < 0] = 0` does."""
    kinds = [getattr(index, "dtype", None) for index in indices]
    return kinds == [torch.bool] and value.numel() == 1 and not accumulate


class Tracer(TorchDispatchMode):
    """While `running`, keeps an array of expressions for each tensor that stems from an `input`.

    Args:
        constants: the tensors that the code may reach on its own. Those that it does reach get
            symbols, which `used` holds by their place in `constants`.
        most: how many expressions are too many.
        sets_vary: whether a sum over a set is to hold for any number of rows.
    """

    def __init__(self, constants: Sequence[Tensor], most: int, sets_vary: bool = False) -> None:
        super().__init__()
        self.known: dict[Any, Expression] = {}
        self.used: dict[int, Array] = {}
        self.operations = OPERATIONS
        self.sets_vary, self._most = sets_vary, most
        self._constants = {id(tensor): place for place, tensor in enumerate(constants)}
        self._stand_ins: dict[int, Tensor] = {}
        self._shadows: dict[int, Array] = {}
        self._own: dict[int, Tensor | None] = {0: None}  # kept alive, so no address comes twice
        self._read_only: defaultdict[int, set[int]] = defaultdict(set)  # places in a storage
        self._originals: dict[int, Tensor] = {}  # of detached copies
        self._learning = self._over_rows = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would import it, for seconds

    @contextmanager
    def running(self, learning: bool, device: torch.device) -> Iterator[None]:
        """If `learning`, `detach` and `no_grad` mark where gradients stop."""
        self._learning = learning
        with (
            torch._C._PreserveDispatchKeyGuard(),  # which an error deep in torch may leave changed
            torch.set_grad_enabled(learning),
            torch.autocast(device.type, enabled=False),
            torch.backends.mkldnn.flags(False, None, None, None),
            NoEscape() as guard,
            self,
        ):
            yield
        if guard.refusal:
            raise guard.refusal

    def symbols(self, shape: Sequence[int], dtype: torch.dtype, level: int) -> Array:
        """An array of new unknowns."""
        bits, count = bits_of(dtype), int(np.prod(shape))
        fresh = [Expression(self.known, bits, level) for _ in range(count)]
        return np.array(fresh, dtype=object).reshape(shape)

    def input(self, example: Tensor, scalars: Array) -> Tensor:
        """A tensor with the values of `example`, which stands for `scalars`."""
        tensor = example.detach().clone(memory_format=torch.contiguous_format)
        self._own[_storage(tensor)] = tensor
        self._shadows[_storage(tensor)] = scalars.flatten()
        self._read_only[_storage(tensor)].update(range(tensor.numel()))
        return tensor

    def read(self, tensor: Tensor) -> Array:
        """The expressions, or constants, that `tensor` stands for."""
        tensor = self._stand_in(tensor)
        shadow = self._shadows.get(_storage(tensor))
        if shadow is not None and tensor.numel():
            return np.asarray(shadow[_places(tensor)], dtype=object)
        if tensor._is_zerotensor() or not tensor.numel():
            return np.full(tensor.shape, 0.0, dtype=object)
        with torch._C.DisableTorchFunction():
            return np.array(tensor.tolist(), dtype=float).astype(object)

    def is_zero(self, tensor: Tensor) -> bool:
        with _disable_current_modes():
            return not any(self.read(tensor).flat)

    def sum_rows(self, tensor: Tensor) -> Tensor:
        """The sum over a set (B, J, ...), whose first row stands for any number of them."""
        self._over_rows = True
        try:
            return tensor.sum(1)
        finally:
            self._over_rows = False

    def _row_sum(self, term: e.Scalar, bits: int) -> e.Scalar:
        if isinstance(term, Expression):
            return e.apply("sum", term)
        count = Expression(self.known, bits, e.STEP, "sum", (1.0,), depth=1)
        return self.known.setdefault(("count", bits), count) * term

    def _write(self, tensor: Tensor, scalars: Any) -> None:
        key = _storage(tensor)
        if not key or not tensor.numel():
            return
        scalars = each(e.cast, scalars, bits_of(tensor.dtype))
        if scalars.shape != tensor.shape:
            scalars = np.broadcast_to(scalars, tensor.shape)
        if key not in self._shadows:
            count = tensor.untyped_storage().nbytes() // tensor.itemsize
            if count == tensor.numel() and tensor.is_contiguous():
                self._shadows[key] = scalars.flatten()
                return
            self._shadows[key] = self.read(tensor.as_strided([count], [1], 0))
        self._shadows[key][_places(tensor).ravel()] = scalars.ravel()

    def _widened(self, bits: int, tensor: Tensor) -> Array:
        scalars = self.read(tensor)
        return scalars if bits_of(tensor.dtype) == bits else each(e.cast, scalars, bits)

    def _stand_in(self, tensor: Tensor) -> Tensor:
        place = self._constants.get(id(tensor))
        if place is None:
            if _storage(tensor) not in self._own and tensor.numel():
                raise UntraceableError("it reads a tensor that is not reached by its attributes")
            return tensor
        if place not in self.used:
            stored = torch.float32 if tensor.dtype == torch.bool else tensor.dtype  # in a kernel
            symbols = self.used[place] = self.symbols(tensor.shape, stored, e.FIXED)
            self._stand_ins[place] = self.input(
                tensor, each(e.cast, symbols, bits_of(tensor.dtype))
            )
        return self._stand_ins[place]

    def _cut_off(self, tensor: Tensor) -> Tensor:
        """A copy of `tensor` through which no gradient passes."""
        tensor = self._stand_in(tensor)
        if _storage(tensor) not in self._shadows:
            return tensor
        return self.input(tensor, each(e.without_gradient, self.read(tensor)))

    def _detached(self, tensor: Tensor) -> Tensor:
        """Autograd detaches a result to save it, and once more to attach it in a backward pass."""
        if torch._C._current_graph_task_id() >= 0 and _storage(tensor) in self._originals:
            return self._originals[_storage(tensor)]
        copy = self._cut_off(tensor)
        if _storage(tensor) in self._shadows:  # the copy would miss a later change
            self._read_only[_storage(tensor)].update(_places(tensor).ravel().tolist())
            self._originals[_storage(copy)] = tensor
        return copy

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        (name, is_random, needs_no_values, is_mutable), kwargs = _kind_of(func), kwargs or {}
        if is_random:
            raise UntraceableError(f"it draws random numbers ({name})")
        if len(self.known) > self._most:
            raise UntraceableError(f"it is too large to unroll (over {self._most:,} operations)")
        if name == "lift_fresh":
            self._own[_storage(args[0])] = args[0]
        if name == "detach" and self._learning:
            args = [self._detached(args[0])]
        if needs_no_values:
            return self._run(func, _each_tensor(self._stand_in, args), kwargs)

        target = self._stand_in(args[0]) if is_mutable and args else None
        take = self._cut_off if self._learning and not torch.is_grad_enabled() else self._stand_in
        args, kwargs = _each_tensor(take, args), _each_tensor(take, kwargs)
        traced = any(_storage(tensor) in self._shadows for tensor in _tensors([args, kwargs]))
        if not traced and not (name == "sum" and self._over_rows):
            return self._run(func, args, kwargs)
        if target is None:
            return self._follow(func, name, args, kwargs)
        if not name.endswith("_") or self._read_only[_storage(target)] & {*_places(target).flat}:
            raise UntraceableError(
                f"it changes an input, a parameter or what it detached in place ({name})"
            )
        if name in ("copy_", "fill_", "zero_"):
            value = torch.zeros((), dtype=target.dtype) if name == "zero_" else args[1]
            value = value if isinstance(value, Tensor) else target.new_full((), value)
            self._own[_storage(value)] = value
        else:
            anew = getattr(aten, name[:-1])
            value = self._within(getattr(anew, func._overloadname, anew), args, kwargs)
        scalars = self._converted(value, target.dtype)
        if take == self._cut_off and target.is_floating_point():  # autograd misses the change
            scalars = each(e.with_gradient_of, scalars, self.read(target))
        self._write(target, scalars)
        return target.copy_(value)

    def _run(self, func: Any, args: Any, kwargs: Any) -> Any:
        result = func(*args, **kwargs)
        for tensor in _tensors(result):
            # One expression stands for one real number, of the type that it was stored in.
            if tensor.is_complex():
                raise UntraceableError("it computes with complex numbers")
            if func is aten.view.dtype and tensor.dtype != args[0].dtype:
                raise UntraceableError("it views a tensor as another type")
            self._own.setdefault(_storage(tensor), tensor)
            if "empty" in func.__name__:
                tensor.zero_()
        return result

    def _within(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        with self:
            return function(*args, **kwargs)

    def _converted(self, tensor: Tensor, dtype: torch.dtype) -> Array:
        cut = tensor.is_floating_point() and not dtype.is_floating_point and dtype != torch.bool
        return each(truncate, self.read(tensor)) if cut else self.read(tensor)

    def _follow(self, func: Any, name: str, args: list[Any], kwargs: dict[str, Any]) -> Any:
        """Run an operation on traced tensors, and state its result as expressions."""
        if name in ("_local_scalar_dense", "equal"):
            raise UntraceableError("it branches on a tensor's value, or calls item")
        if name == "_is_all_true":
            raise UntraceableError("it checks a distribution's values (pass validate_args=False)")
        if name.startswith("bitwise_") and all(t.dtype == torch.bool for t in _tensors(args)):
            name = f"logical_{name[8:]}" if name[8:] in LOGIC else name
        if name == "constant_pad_nd" or (name in _MOVES and self._only_moves(name, args)):
            result = self._run(func, args, kwargs)
            self._write(result, self._moved(func, name, args, kwargs))
            return result
        if name == "index_put" and _fills_by_mask(*args):
            mask = args[1][0][(..., *[None] * (args[0].ndim - args[1][0].ndim))]
            return self._within(aten.where.self, (mask, args[2].reshape(()), args[0]), {})
        rule = ELEMENTWISE.get(name) or self.operations.get(name) or LOOKUPS.get(name)
        if rule is None and name != "_to_copy":
            return self._decomposed(func, name, args, kwargs)
        if name == "index" and any(index.dtype == torch.bool for index in _tensors(args[1])):
            raise UntraceableError("it indexes by a mask, so a shape depends on the data")

        result = self._run(func, args, kwargs)
        results = _tensors(result)
        if rule is None:
            self._write(result, self._converted(args[0], result.dtype))
            return result
        if results[0].dtype in (torch.uint8, torch.int8, torch.int16):
            raise UntraceableError(f"it computes in {results[0].dtype}, which may wrap around")
        deciding = results[:1] if results[0].is_floating_point() else _tensors(args)
        bits = max([32, *(bits_of(tensor.dtype) for tensor in deciding)])
        args, kwargs = _each_tensor(partial(self._widened, bits), [args, kwargs])
        if name == "sum" and self._over_rows:
            scalars = each(self._row_sum, args[0][:, 0], bits_of(result.dtype))
        elif name in ELEMENTWISE:
            scalars = each(partial(rule, **kwargs), *args)
        else:
            scalars = rule(*args, **kwargs)
        pairs = zip(results, scalars if isinstance(scalars, list) else [scalars], strict=True)
        for tensor, array in pairs:
            self._write(tensor, e.FOREIGN if array is None else array)
        return result

    def _only_moves(self, name: str, args: list[Any]) -> bool:
        indices = [a for place, a in enumerate(args) if place not in (0, _MOVES[name])]
        adds = name == "index_put" and args[3:] == [True]
        return not adds and not any(_storage(t) in self._shadows for t in _tensors(indices))

    def _moved(self, func: Any, name: str, args: list[Any], kwargs: dict[str, Any]) -> Array:
        """Run `func` on the entries' serial numbers, to see where each goes. 0 is its filling."""
        args = list(args)
        table = [float(args.pop()) if name == "constant_pad_nd" and len(args) > 2 else 0.0]

        def numbered(tensor: Tensor) -> Tensor:
            first = len(table)
            table.extend(self.read(tensor).ravel())
            return torch.arange(first, len(table), device=tensor.device).view(tensor.shape)

        for place in {0, _MOVES.get(name, 0)}:
            args[place] = _each_tensor(numbered, args[place])
        with torch._C.DisableTorchFunction():
            return np.array(table, dtype=object)[func(*args, **kwargs).cpu().numpy()]

    def _decomposed(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        from torch._decomp import decomposition_table

        rule = decomposition_table.get(func, func.decompose)
        try:
            result = (
                NotImplemented if func.namespace != "aten" else self._within(rule, args, kwargs)
            )
        except (UntraceableError, RecursionError):
            result = NotImplemented
        if result is NotImplemented:
            raise UntraceableError(f"it calls {name.strip('_')}, which the kernel does not have")
        return result
