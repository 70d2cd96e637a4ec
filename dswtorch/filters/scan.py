"""Runs a step of plain torch over time: as a Python loop, or traced into one kernel."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import _get_current_dispatch_mode

from dswtorch.errors import InputError, SlowPathWarning
from dswtorch.filters.tracing.fingerprint import fingerprint
from dswtorch.filters.trees import Flat, Form, Set, flatten, unflatten

__all__ = [
    "Set",
    "being_transformed",
    "kernel_backend",
    "known_zero",
    "obstacle",
    "scan",
    "set_sum",
]

Step = Callable[[Any, Any], tuple[Any, Any]]

BACKENDS = ("auto", "torch", "fused", "triton")
_PLAIN = {Tensor, torch.nn.Parameter}  # a subclass may have no memory for a kernel to read


def set_sum(rows: Tensor) -> Tensor:
    """(B, J, ...) to (B, ...): the one way in which a step may combine the rows of its sets."""
    tracer = None if torch.compiler.is_compiling() else _get_current_dispatch_mode()
    if getattr(tracer, "sets_vary", False):
        return tracer.sum_rows(rows)  # type: ignore[union-attr]
    return rows.sum(1)


def known_zero(tensor: Tensor) -> bool:
    """Whether this call is being traced into a kernel, and `tensor` is zero whatever the input."""
    tracer = None if torch.compiler.is_compiling() else _get_current_dispatch_mode()
    if not hasattr(tracer, "sets_vary") or torch._C._are_functorch_transforms_active():
        return False
    return tracer.is_zero(tensor)  # type: ignore[union-attr]


def _size(carry: Flat, rows: Flat) -> tuple[int, ...]:
    """(B, T, J), with a J of 1 if there are no sets."""
    shapes = [row.shape for row in rows.tensors]
    sizes = (
        {shape[0] for shape in shapes + [part.shape for part in carry.tensors]} - {1},
        {shape[1] for shape in shapes} - {1},
        {shape[2] for shape, is_set in zip(shapes, rows.sets, strict=True) if is_set},
    )
    if not carry.tensors or not shapes or max(map(len, sizes)) > 1 or 0 in sizes[1]:
        found = [[tuple(tensor.shape) for tensor in part.tensors] for part in (carry, rows)]
        raise InputError(f"a scan's carry {found[0]} and rows {found[1]} must agree in size")
    return tuple(size.pop() if size else 1 for size in sizes)


def _loop(step: Step, carry: Any, rows: Any, batch: int, length: int) -> tuple[Any, Any]:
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


def _reference(
    step: Step, form: Form, size: tuple[int, ...], places: list[int], tensors: Sequence[Tensor]
) -> list[Tensor]:
    """The loop on a kernel's own `tensors`: the carry, the rows, and the step's at `places`."""
    own, rest = fingerprint(step).tensors, iter(tensors)
    carry, rows = unflatten(form, rest)
    with _Substituting([own[place] for place in places], list(rest)):
        return flatten(_loop(step, carry, rows, *size[:2])).tensors


def kernel_backend(device: torch.device) -> str | None:
    """The kind of kernel that runs on `device`, if there is one."""
    return {"cpu": "fused", "cuda": "triton"}.get(device.type)


def obstacle(step: Step, carry: Any, rows: Any) -> str | None:
    """What in `step` itself keeps it from a kernel, as far as these examples can show."""
    from dswtorch.filters.kernels.plans import plan

    first, inputs = flatten(carry), flatten(rows)
    found, _ = plan(step, first, inputs, _size(first, inputs))
    return found.obstacle if found.certain else None


def scan(step: Step, carry: Any, rows: Any, backend: str = "auto") -> tuple[Any, Any]:
    """Apply `carry, output = step(carry, row)` to each row, and stack the outputs to (B, T, ...).

    Args:
        step: plain torch for a batch of independent sequences. The tensors that it holds, such as
            a module's parameters, get their gradients too.
        carry: a pytree of float tensors (B | 1, ...). The last one is returned first.
        rows: a pytree of float tensors (B | 1, T | 1, ...), and of `Set`s with one J.
        backend: "torch" loops in Python, as do all while torch traces or transforms the call.
            "fused" is the CPU kernel and "triton" the GPU's. "auto" takes the device's kernel if
            it can, and otherwise warns and loops.
    """
    if backend not in BACKENDS:
        raise InputError(f"backend must be one of {BACKENDS}, not {backend!r}")
    first, inputs = flatten(carry), flatten(rows)
    size, tensors = _size(first, inputs), first.tensors + inputs.tensors
    device = tensors[0].device
    target = kernel_backend(device) if backend == "auto" else backend
    if (
        target in (None, "torch")
        or being_transformed()
        or 0 in size
        or {*map(type, tensors)} - _PLAIN
    ):
        return _loop(step, carry, rows, *size[:2])

    from dswtorch.filters.kernels import function, plans  # loaded on first use

    plan, constants = plans.plan(step, first, inputs, size)
    program = plan.program
    reason = program.obstacle(str(target), device) if program else plan.obstacle
    if program and not reason:
        form = (tuple, first.form, inputs.form)
        reference = partial(_reference, step, form, size, program.graph.constants)
        results = function.Scan.apply(program, target, size, reference, *tensors, *constants)
        return unflatten(plan.form, iter(results))

    if not plan.certain:  # one step, which raises what is the step's own fault
        _loop(step, carry, pytree.tree_map_only(Tensor, lambda row: row[:, :1], rows), size[0], 1)
    if backend != "auto":
        raise InputError(f"backend={backend!r} cannot serve: {reason}")
    if reason not in plan.warned:
        plan.warned.add(str(reason))
        message = f"the model runs in a slow Python loop, since {reason}"
        warnings.warn(message, SlowPathWarning, stacklevel=2)
    return _loop(step, carry, rows, *size[:2])
