"""Runs one small call of plain torch in microseconds, for a tracker that takes a row at a time."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from dswtorch.filters.tracing.expression import STEP, UntraceableError
from dswtorch.filters.tracing.fingerprint import Fingerprint

__all__ = ["UntraceableError", "compile_live"]

_MOST_OPERATIONS = 1_000_000
_KEPT_TRACES = 16


def _flatten(tree: Any, tensors: list[Tensor]) -> Hashable:
    """Collects the tensors of `tree`, and gives all else about it. torch's pytree is too slow."""
    if isinstance(tree, Tensor):
        tensors.append(tree)
        return Tensor, tree.shape, tree.dtype, tree.is_cpu
    if isinstance(tree, tuple | list):
        return type(tree), *[_flatten(item, tensors) for item in tree]
    if isinstance(tree, dict):
        return dict, tuple(tree), *[_flatten(item, tensors) for item in tree.values()]
    return None, tree


def _unflatten(form: Any, tensors: Iterator[Tensor]) -> Any:
    kind = form[0]
    if kind is Tensor:
        return next(tensors)
    if kind is None:
        return form[1]
    if kind is dict:
        return dict(zip(form[1], [_unflatten(item, tensors) for item in form[2:]], strict=True))
    items = [_unflatten(item, tensors) for item in form[1:]]
    return kind._make(items) if hasattr(kind, "_make") else kind(items)


class _Trace:
    """`function` for arguments of one form."""

    def __init__(
        self, function: Callable[..., Any], code: Fingerprint, form: Any, examples: list[Tensor]
    ) -> None:
        from dswtorch.filters.kernels import interpreter  # numba is slow to load
        from dswtorch.filters.tracing.operations import OPERATIONS, products
        from dswtorch.filters.tracing.tracer import Tracer

        if not all(tensor.is_cpu for tensor in (*examples, *code.tensors)):
            raise UntraceableError("its tensors are not on the CPU")
        tracer, results = Tracer(code.tensors, _MOST_OPERATIONS), list[Tensor]()
        tracer.operations = OPERATIONS | products(interpreter.matmul)
        symbols = [tracer.symbols(example.shape, example.dtype, STEP) for example in examples]
        with torch.inference_mode(False), code.unchanged():
            arguments = _unflatten(form, map(tracer.input, examples, symbols))
            with tracer.running(False, torch.device("cpu")):
                self.form = _flatten(function(*arguments), results)
        outputs = [(result.dtype, tracer.read(result).ravel().tolist()) for result in results]
        self.constants = list(tracer.used)
        inputs = zip(
            [*examples, *(code.tensors[place] for place in self.constants)],
            [*symbols, *tracer.used.values()],
            strict=True,
        )
        self.run = interpreter.Interpreter([(t.dtype, list(s.flat)) for t, s in inputs], outputs)
        self.templates = [torch.empty(result.shape, dtype=result.dtype) for result in results]


class _Live:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._traces: dict[Hashable, _Trace] = {}
        self._code = Fingerprint(function)
        self._watch()

    def _watch(self) -> None:
        self._same_objects = self._code.watcher()
        self._kinds = self._tensor_kinds()

    def _tensor_kinds(self) -> list[Any]:
        """`module.double()` and `.to()` keep a parameter, and change what is in it."""
        return [(tensor.nbytes, tensor.dtype, tensor.is_cpu) for tensor in self._code.tensors]

    def __call__(self, *arguments: Any) -> Any:
        if not self._same_objects() or self._tensor_kinds() != self._kinds:
            earlier, self._code = self._code, Fingerprint(self._function)
            self._watch()
            if self._code.key != earlier.key:
                self._traces.clear()
        tensors: list[Tensor] = []
        form = _flatten(arguments, tensors)
        trace = self._traces.get(form)
        if trace is None:
            if len(self._traces) == _KEPT_TRACES:
                del self._traces[next(iter(self._traces))]
            trace = self._traces[form] = _Trace(self._function, self._code, form, tensors)
        tensors += map(self._code.tensors.__getitem__, trace.constants)
        results = list(map(torch.empty_like, trace.templates))
        dense = [tensor if tensor.is_contiguous() else tensor.contiguous() for tensor in tensors]
        trace.run(list(map(Tensor.data_ptr, dense + results)))
        return _unflatten(trace.form, iter(results))


def compile_live(function: Callable[..., Any], example_inputs: Sequence[Any]) -> Callable[..., Any]:
    """`function`, such as a module, with no gradients and next to no overhead.

    Arguments and results are tensors in tuples, lists and dicts. Any other shape, dtype or plain
    value is traced anew, as is a changed module. Its tensors are read afresh at every call.

    Raises:
        UntraceableError: from this or a later call, if `function` must run as it is.
    """
    live = _Live(function)
    live(*example_inputs)
    return live
