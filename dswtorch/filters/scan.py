"""Runs a step of plain torch over time: as a Python loop, or traced into one kernel."""

import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import _get_current_dispatch_mode

from dswtorch.errors import InputError, SlowPathWarning
from dswtorch.filters.tracing.expression import FIXED, ROW, STEP, UntraceableError
from dswtorch.filters.tracing.fingerprint import Fingerprint

if TYPE_CHECKING:
    from dswtorch.filters.kernels.function import Program

Step = Callable[[Any, Any], tuple[Any, Any]]

BACKENDS = ("auto", "torch", "fused", "triton")
# A kernel is unrolled, so the time to compile it grows with the operations in a step.
MOST_OPERATIONS = 150_000
_KEPT_PLANS = 128
_PLAIN = (Tensor, torch.nn.Parameter)


class Set(NamedTuple):
    """Any number J of rows a step: (B, T, J, ...) outside a step, and (B, J, ...) within."""

    values: Tensor


def set_sum(rows: Tensor) -> Tensor:
    """(B, J, ...) to (B, ...): the one way in which a step may combine the rows of its sets."""
    tracer = None if torch.compiler.is_compiling() else _get_current_dispatch_mode()
    if getattr(tracer, "sets_vary", False):
        return tracer.sum_rows(rows)  # type: ignore[union-attr]
    return rows.sum(1)


class _Tree(NamedTuple):
    """How tensors make up a pytree, in which all other leaves stay as they are."""

    structure: pytree.TreeSpec
    leaves: tuple[Any, ...]
    """`Tensor` or `Set` where one belongs."""

    @property
    def sets(self) -> list[bool]:
        return [leaf is Set for leaf in self.leaves if leaf is Set or leaf is Tensor]

    def filled(self, tensors: Sequence[Tensor]) -> Any:
        rest = iter(tensors)
        leaves = [
            next(rest) if leaf is Tensor else Set(next(rest)) if leaf is Set else leaf
            for leaf in self.leaves
        ]
        return pytree.tree_unflatten(leaves, self.structure)


def _split(tree: Any) -> tuple[list[Tensor], _Tree]:
    leaves, structure = pytree.tree_flatten(tree, lambda node: isinstance(node, Set))
    kinds = [Set if isinstance(x, Set) else Tensor if isinstance(x, Tensor) else x for x in leaves]
    tensors = [x.values if isinstance(x, Set) else x for x in leaves if isinstance(x, Set | Tensor)]
    return tensors, _Tree(structure, tuple(kinds))


def _size(carry: list[Tensor], rows: list[Tensor], sets: list[bool]) -> tuple[int, int, int]:
    """(B, T, J)"""
    batches = {tensor.shape[0] for tensor in carry + rows} - {1}
    lengths = {row.shape[1] for row in rows} - {1}
    counts = {row.shape[2] for row, is_set in zip(rows, sets, strict=True) if is_set}
    if not carry or not rows or max(len(batches), len(lengths), len(counts)) > 1:
        shapes = [[tuple(tensor.shape) for tensor in part] for part in (carry, rows)]
        raise InputError(f"a scan's carry {shapes[0]} and rows {shapes[1]} must agree in size")
    return max(batches, default=1), max(lengths, default=1), max(counts, default=0)


def loop(step: Step, carry: Any, rows: Any, batch: int, length: int) -> tuple[Any, Any]:
    def spread(row: Tensor) -> Sequence[Tensor]:
        if row.shape[1] == 1:
            return [row[:, 0].expand(batch, *row.shape[2:])] * length
        # One unbind, not T indexings, each of whose gradients would be as long as the sequence.
        return row.expand(batch, *row.shape[1:]).transpose(0, 1).contiguous().unbind()

    leaves, structure = pytree.tree_flatten(rows)
    columns = [spread(leaf) if isinstance(leaf, Tensor) else [leaf] * length for leaf in leaves]
    carry = pytree.tree_map_only(Tensor, lambda part: part.expand(batch, *part.shape[1:]), carry)
    history = []
    for row in zip(*columns, strict=True):
        carry, output = step(carry, pytree.tree_unflatten(row, structure))
        leaves, output_structure = pytree.tree_flatten(output)
        history.append(leaves)
    stacked = [
        torch.stack(column, 1) if isinstance(column[0], Tensor) else column[0]
        for column in zip(*history, strict=True)
    ]
    return carry, pytree.tree_unflatten(stacked, output_structure)


def being_transformed() -> bool:
    """Whether torch is tracing or transforming this call, to which a kernel would be opaque."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch._C._len_torch_dispatch_stack() > 0
    )


class _Substituting(TorchFunctionMode):
    """Hands every torch function the `new` tensors in place of the `old`."""

    def __init__(self, old: Sequence[Tensor], new: Sequence[Tensor]) -> None:
        super().__init__()
        self._new = dict(zip(map(id, old), new, strict=True))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = pytree.tree_map(lambda x: self._new.get(id(x), x), (args, kwargs or {}))
        return func(*args, **kwargs)


class _Plan(NamedTuple):
    program: "Program"
    outputs: _Tree


class _Refusal(NamedTuple):
    reason: str
    certain: bool = True
    """False if it may be the fault of the examples."""


class _Call:
    """The arguments of one scan."""

    def __init__(self, step: Step, carry: Any, rows: Any) -> None:
        self.step = step
        self.carry, self.carry_tree = _split(carry)
        self.rows, self.rows_tree = _split(rows)
        self.size = _size(self.carry, self.rows, self.rows_tree.sets)
        self.levels = [
            ROW if is_set else FIXED if row.shape[1] < self.size[1] else STEP
            for row, is_set in zip(self.rows, self.rows_tree.sets, strict=True)
        ]

    def has_data(self) -> bool:
        """False for empty tensors, and for those of a subclass, which may have no memory."""
        plain = all(type(t) in _PLAIN and not t.is_meta for t in self.carry + self.rows)
        return plain and 0 not in self.size[: 3 if ROW in self.levels else 2]

    def plan(self, most: int) -> _Plan | _Refusal:
        """The traced step for this call, or why there is none."""
        self.warned: set[str | None] = set()
        try:
            self.code = Fingerprint(self.step)
        except UntraceableError as error:
            return _Refusal(str(error))
        tensors = (*self.carry, *self.rows, *self.code.tensors)
        self.learning = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
        # Traced in a batch of another size, a step that holds something for each sequence fails.
        self.traced_batch = 3 if self.size[0] == 2 else 2
        key = (
            (most, self.learning, self.traced_batch, torch.get_default_dtype()),
            (self.code.key, self.carry_tree, self.rows_tree),
            tuple((part.shape[1:], part.dtype) for part in self.carry),
            tuple(
                (row.shape[3 if level == ROW else 2 :], row.dtype, level, row.requires_grad)
                for row, level in zip(self.rows, self.levels, strict=True)
            ),
        )
        with _planning:
            plan, self.warned = _plans[key] = _plans.pop(key, None) or (self._trace(most), set())
            if len(_plans) > _KEPT_PLANS:
                _plans.popitem(last=False)
        return plan

    def _trace(self, most: int) -> _Plan | _Refusal:
        from dswtorch.filters.kernels import graph  # loaded on first use, as are the compilers
        from dswtorch.filters.kernels.function import Program

        output_trees = []

        def flat_step(carry: list[Tensor], row: list[Tensor]) -> Any:
            after, output = self.step(self.carry_tree.filled(carry), self.rows_tree.filled(row))
            (after, after_tree), (outputs, tree) = _split(after), _split(output)
            if after_tree != self.carry_tree:
                raise UntraceableError("it changes the structure of the carry")
            output_trees.append(tree)
            return after, outputs, tree.sets

        if not all(tensor.is_floating_point() for tensor in self.carry + self.rows):
            return _Refusal("the carry or the rows are not floats")
        try:
            with self.code.unchanged():
                traced = graph.trace(
                    flat_step,
                    *(self.carry, self.rows, self.levels, self.code.tensors),
                    learning=self.learning,
                    batch=self.traced_batch,
                    most=most,
                )
        except UntraceableError as error:
            return _Refusal(str(error))
        except Exception as error:  # if the fault is the step's own, the loop will raise it
            return _Refusal(f"tracing it raised {type(error).__name__}: {error}", certain=False)
        return _Plan(Program(traced, self.learning), output_trees[0])

    def run(self, plan: _Plan, target: str) -> tuple[Any, Any]:
        from dswtorch.filters.kernels.function import Scan

        step, size, places = self.step, self.size, plan.program.graph.constants
        carry_tree, rows_tree = self.carry_tree, self.rows_tree
        count, first_constant = len(self.carry), len(self.carry) + len(self.rows)

        def reference(tensors: Sequence[Tensor]) -> list[Tensor]:
            current = Fingerprint(step).tensors
            carry = carry_tree.filled(tensors[:count])
            rows = rows_tree.filled(tensors[count:first_constant])
            with _Substituting([current[place] for place in places], tensors[first_constant:]):
                return _split(loop(step, carry, rows, *size[:2]))[0]

        constants = [self.code.tensors[place] for place in places]
        results = Scan.apply(
            plan.program, target, size, reference, *self.carry, *self.rows, *constants
        )
        return carry_tree.filled(results[:count]), plan.outputs.filled(results[count:])


_plans: OrderedDict[Hashable, tuple[_Plan | _Refusal, set[str | None]]] = OrderedDict()
_planning = threading.RLock()


def kernel_backend(device: torch.device) -> str | None:
    """The kind of kernel that runs on `device`, if there is one."""
    return {"cpu": "fused", "cuda": "triton"}.get(device.type)


def obstacle(step: Step, carry: Any, rows: Any, most: int = MOST_OPERATIONS) -> str | None:
    """What in `step` itself keeps it from a kernel, as far as CPU examples can show."""
    plan = _Call(step, carry, rows).plan(most)
    return plan.reason if isinstance(plan, _Refusal) and plan.certain else None


def scan(
    step: Step, carry: Any, rows: Any, backend: str = "auto", *, most: int = MOST_OPERATIONS
) -> tuple[Any, Any]:
    """Apply `carry, output = step(carry, row)` to each row, and stack the outputs to (B, T, ...).

    Args:
        step: plain torch for a batch of independent sequences. The tensors that it holds, such as
            a module's parameters, get their gradients too.
        carry: a pytree of float tensors (B | 1, ...). The last one is returned first.
        rows: a pytree of float tensors (B | 1, T | 1, ...), and of `Set`s with one J.
        backend: "torch" loops in Python, as do all while torch traces or transforms the call.
            "fused" is the CPU kernel and "triton" the GPU's. "auto" takes the device's kernel if
            it can, and otherwise warns and loops.
        most: how many scalar operations a step in a kernel may have.
    """
    if backend not in BACKENDS:
        raise InputError(f"backend must be one of {BACKENDS}, not {backend!r}")
    call = _Call(step, carry, rows)
    device = call.carry[0].device
    target = kernel_backend(device) if backend == "auto" else backend
    if target in (None, "torch") or being_transformed() or not call.has_data():
        return loop(step, carry, rows, *call.size[:2])
    assert target is not None
    plan = call.plan(most)
    reason = plan.reason if isinstance(plan, _Refusal) else plan.program.obstacle(target, device)
    if isinstance(plan, _Plan) and reason is None:
        return call.run(plan, target)
    result = loop(step, carry, rows, *call.size[:2])  # first, to raise what is the step's fault
    if backend != "auto":
        raise InputError(f"backend={backend!r} cannot serve: {reason}")
    if reason not in call.warned:
        call.warned.add(reason)
        message = f"the model runs in a slow Python loop, since {reason}"
        warnings.warn(message, SlowPathWarning, stacklevel=2)
    return result
