"""Runs one small call of plain torch in microseconds, for a tracker that takes a row at a time."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dswtorch.filters.tracing.expression import (
    STEP,
    Expression,
    Scalar,
    UntraceableError,
    uncollected,
)
from dswtorch.filters.tracing.fingerprint import Fingerprint, Memo
from dswtorch.filters.trees import Form, flatten, unflatten

__all__ = ["Packed", "UntraceableError", "compile_live"]

_MOST_OPERATIONS = 1_000_000
_KEPT_TRACES = 16


@dataclass(frozen=True)
class _Layout:
    form: Form
    shapes: tuple[torch.Size, ...]
    dtypes: tuple[torch.dtype, ...]

    def __hash__(self) -> int:
        return len(self.shapes)  # as hashing all of it would cost what packing saves


_layout = lru_cache(_Layout)  # equal ones are then one object, and quick to compare


class Packed(NamedTuple):
    """A tree of tensors as one, for a state that each live call hands to the next."""

    numbers: Tensor
    layout: _Layout

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        tensors, _, form = flatten(tree)
        layout = _layout(form, tuple(t.shape for t in tensors), tuple(t.dtype for t in tensors))
        return cls(torch.cat([tensor.flatten().double() for tensor in tensors]), layout)

    def unpacked(self) -> Any:
        layout = self.layout
        parts = self.numbers.split([shape.numel() for shape in layout.shapes])
        triples = zip(parts, layout.shapes, layout.dtypes, strict=True)
        return unflatten(layout.form, (part.view(shape).to(kind) for part, shape, kind in triples))


class Traced(NamedTuple):
    """A call as scalar expressions. Each input and output is a dtype and its scalars."""

    inputs: list[tuple[torch.dtype, list[Expression]]]
    """The arguments' tensors, and then the `constants`."""
    constants: list[int]
    """Which of the fingerprint's tensors it reads."""
    outputs: list[tuple[torch.dtype, list[Scalar]]]
    shapes: list[torch.Size]
    form: Form


def trace_call(
    function: Callable[..., Any], code: Fingerprint, form: Form, examples: list[Tensor]
) -> Traced:
    """`function` for arguments of one form."""
    from dswtorch.filters.kernels.cpu.interpreter import matmul  # loaded on first use
    from dswtorch.filters.tracing.operations import OPERATIONS, products
    from dswtorch.filters.tracing.tracer import Tracer

    if not all(tensor.is_cpu for tensor in (*examples, *code.tensors)):
        raise UntraceableError("its tensors are not on the CPU")
    tracer = Tracer(code.tensors, _MOST_OPERATIONS)
    tracer.operations = OPERATIONS | products(matmul)
    symbols = [tracer.symbols(example.shape, example.dtype, STEP) for example in examples]
    with torch.inference_mode(False), code.unchanged():
        arguments = unflatten(form, map(tracer.input, examples, symbols))
        with tracer.running(False, torch.device("cpu")):
            results, _, result_form = flatten(function(*arguments))
    outputs = [(result.dtype, tracer.read(result).ravel().tolist()) for result in results]
    constants = list(tracer.used)
    tensors = [*examples, *(code.tensors[place] for place in constants)]
    pairs = zip(tensors, [*symbols, *tracer.used.values()], strict=True)
    inputs = [(tensor.dtype, scalars.ravel().tolist()) for tensor, scalars in pairs]
    return Traced(inputs, constants, outputs, [result.shape for result in results], result_form)


class _Trace:
    """What is needed to run a `Traced`, without its many expressions."""

    def __init__(self, traced: Traced) -> None:
        from dswtorch.filters.kernels.cpu.interpreter import Interpreter

        self.constants, self.form = traced.constants, traced.form
        self.run = Interpreter(traced.inputs, traced.outputs)
        pairs = zip(traced.shapes, traced.outputs, strict=True)
        self.templates = [torch.empty(shape, dtype=dtype) for shape, (dtype, _) in pairs]


class _Live:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._traces: dict[Hashable, _Trace] = {}
        self._memo = Memo()

    def __call__(self, *arguments: Any) -> Any:
        code = self._memo.fingerprint(self._function, ())
        tensors, _, form = flatten(arguments)
        key = code.key, form, *[(tensor.shape, tensor.dtype, tensor.is_cpu) for tensor in tensors]
        trace = self._traces.get(key)
        if trace is None:
            if len(self._traces) == _KEPT_TRACES:
                del self._traces[next(iter(self._traces))]
            with uncollected():
                trace = self._traces[key] = _Trace(trace_call(self._function, code, form, tensors))
        tensors += map(code.tensors.__getitem__, trace.constants)
        results = list(map(torch.empty_like, trace.templates))
        dense = [tensor if tensor.is_contiguous() else tensor.contiguous() for tensor in tensors]
        trace.run(list(map(Tensor.data_ptr, dense + results)))
        return unflatten(trace.form, iter(results))


def compile_live(
    function: Callable[..., Any], example_inputs: Sequence[Any] | None = None
) -> Callable[..., Any]:
    """`function`, such as a module, with no gradients and next to no overhead.

    Arguments and results are tensors in tuples, lists and dicts. Any other shape, dtype or plain
    value is traced anew, as is a changed module. Its tensors are read afresh at every call.

    Raises:
        UntraceableError: from this or a later call, if `function` must run as it is.
    """
    live = _Live(function)
    if example_inputs is not None:
        live(*example_inputs)
    return live
