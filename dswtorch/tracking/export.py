"""One streaming step of a tracker as an ONNX graph that describes itself."""

import copy
import json
import logging
import math
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from dswtorch.angles import wrap
from dswtorch.data.batch import Batch, is_angle
from dswtorch.errors import InputError, SlowPathWarning
from dswtorch.files import atomic_path, refuse_existing
from dswtorch.filters.live import trace_call
from dswtorch.filters.tracing.expression import UntraceableError, uncollected
from dswtorch.filters.tracing.fingerprint import Fingerprint
from dswtorch.filters.trees import flatten
from dswtorch.tracking.tracker import Tracker

if TYPE_CHECKING:
    import onnx

_INPUTS = ("row", "dt", "state")
_OUTPUTS = ("estimate", "std", "weights", "next_state")


def _flat(state: Any) -> Tensor:
    parts = [part for part in pytree.tree_leaves(state) if part is not None]
    return torch.cat([part.flatten().float() for part in parts])


class _Step(nn.Module):
    """`Tracker.run` on one row in a table's units, with the state as one vector."""

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = copy.deepcopy(tracker).cpu().requires_grad_(False).eval()
        self.floor = self.tracker.floor  # so that the exporter finds its tensors
        layout = self.tracker.layout
        groups = (layout.measured_columns, layout.geometry_columns, layout.features, layout.control)
        self.sizes = [len(group) for group in groups]
        # In float64, to round as a table does.
        scales = [math.radians(1) if is_angle(name) else 1.0 for name in layout.input_columns]
        self.to_radians = torch.tensor(scales, dtype=torch.float64)
        self.is_angle = torch.tensor([is_angle(name) for name in layout.target])
        self.example: tuple[Tensor, ...] = torch.zeros(sum(self.sizes)), torch.tensor([layout.step])
        initial = self.tracker.initial_state(self._batch(*self.example))
        self.example += (_flat(initial),)
        leaves, self.structure = pytree.tree_flatten(initial)
        self.forms = [None if leaf is None else (leaf.shape, leaf.dtype) for leaf in leaves]

    def _batch(self, row: Tensor, dt: Tensor) -> Batch:
        values = (row.double() * self.to_radians).float()[None, None]
        measured, geometry, features, control = values.split(self.sizes, -1)
        dt, none = dt.view(1, 1), values[..., :0]
        return Batch(measured, geometry, features, none, dt, dt == dt, control, none[..., None, :])

    def forward(self, row: Tensor, dt: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        parts = iter(state.split([form[0].numel() for form in self.forms if form]))
        leaves = [form and next(parts).view(form[0]).to(form[1]) for form in self.forms]
        before = pytree.tree_unflatten(leaves, self.structure)
        (track, *_), after = self.tracker.run(self._batch(row, dt), before)
        dims = len(self.is_angle)
        mean, std = track.mean[0, 0, :dims], track.covariance[0, 0].diagonal()[:dims].sqrt()
        estimate = wrap(mean).rad2deg().where(self.is_angle, mean)
        return estimate, std.rad2deg().where(self.is_angle, std), track.weights[0, 0], _flat(after)


def _cholesky(matrix: Tensor, **_: bool) -> tuple[Tensor, Tensor]:
    """`torch.linalg.cholesky_ex` of (..., D, D), column by column: ONNX has no such operator."""
    columns = []
    for done in range(matrix.shape[-1]):
        column = matrix[..., 0] / matrix[..., :1, 0].sqrt()
        columns.append(nn.functional.pad(column, (done, 0)))
        matrix = matrix[..., 1:, 1:] - column[..., 1:, None] * column[..., None, 1:]
    return torch.stack(columns, -1), columns[0].new_zeros(matrix.shape[:-2], dtype=torch.int32)


def _any(flags: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """The exporter's own `any` is true over an empty axis, such as a sensor's lack of geometry."""
    return flags.sum(dim, keepdim) > 0


def _from_trace(step: _Step) -> "onnx.ModelProto":
    from dswtorch.filters.kernels.onnx_source import onnx_model

    step.tracker.layout.fill_caches()  # or the step would seem to keep a state
    code, (examples, _, form) = Fingerprint(step), flatten(step.example)
    with uncollected(), torch.no_grad():
        traced = trace_call(step, code, form, examples)
        inputs, outputs = [x for _, x in traced.inputs], [x for _, x in traced.outputs]
        values = [code.tensors[place].flatten().tolist() for place in traced.constants]
        return onnx_model(
            dict(zip(_INPUTS, inputs, strict=False)),
            list(zip(inputs[len(_INPUTS) :], values, strict=True)),
            dict(zip(_OUTPUTS, outputs, strict=True)),
        )


def _by_torch(step: _Step) -> "onnx.ModelProto":
    """For what our tracer cannot follow. It takes minutes, and far longer for a safe tracker."""
    for part in step.modules():
        if hasattr(part, "backend"):
            cast(Any, part).backend = "torch"
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # its notes are not about our graph
    with warnings.catch_warnings(action="ignore"):
        program = torch.export.export(step.eval(), step.example).run_decompositions(
            {torch.ops.aten.linalg_cholesky_ex.default: _cholesky, torch.ops.aten.any.dim: _any}
        )
        try:
            graph = torch.onnx.export(
                program, input_names=_INPUTS, output_names=_OUTPUTS, verbose=False
            )
        except torch.onnx.OnnxExporterError as error:
            raise InputError(f"ONNX cannot express this tracker: {error.__cause__}") from error
    assert graph is not None
    return graph.model_proto


def export_step(tracker: Tracker, path: str | Path) -> None:
    """Write the graph. docs/export.md describes the file."""
    if tracker.layout.sets:
        raise InputError(f"ONNX takes one row a stream, and {tracker.layout.sets[0]} is a set")
    step, layout = _Step(tracker), tracker.layout
    try:
        model = _from_trace(step)
    except UntraceableError as error:
        message = f"exporting through torch, which may take very long: {error}"
        warnings.warn(message, SlowPathWarning, stacklevel=2)
        model = _by_torch(step)
    described = {
        "columns": layout.input_columns,
        "target": layout.target,
        "streams": layout.streams,
        "dt": layout.step,
        "initial_state": step.example[2].tolist(),
    }
    for key, value in described.items():
        model.metadata_props.add(key=key, value=json.dumps(value))
    with atomic_path(path) as draft:
        Path(draft).write_bytes(model.SerializeToString())


def export(tracker: Tracker, path: str | Path, *, overwrite: bool = False) -> None:
    """Write one streaming step of `tracker` as an ONNX file, as `dswtorch export` does."""
    if not all(map(find_spec, ("onnx", "onnxscript"))):
        raise InputError("exporting needs the onnx extra: pip install onnx onnxscript")
    if Path(path).suffix.lower() != ".onnx":
        raise InputError(f"{path}: the name must end in .onnx")
    refuse_existing(path, overwrite)
    export_step(tracker, path)
