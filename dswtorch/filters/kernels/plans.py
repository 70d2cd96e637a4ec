"""Finds the traced step for a scan's arguments, and traces it if there is none yet."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dswtorch.filters.kernels.function import Program
from dswtorch.filters.kernels.graph import trace
from dswtorch.filters.tracing.expression import FIXED, ROW, STEP, UntraceableError, uncollected
from dswtorch.filters.tracing.fingerprint import Fingerprint, fingerprint
from dswtorch.filters.trees import Flat, Form, flatten, unflatten

Step = Callable[[Any, Any], tuple[Any, Any]]

_KEPT_PLANS = 128


@dataclass
class Plan:
    """A `program` whose results have the `form` (carry, outputs), or the `obstacle` to one."""

    program: Program | None = None
    form: Form = ()
    obstacle: str | None = None
    certain: bool = True
    """False if the obstacle may be the fault of the arguments."""
    warned: set[str] = field(default_factory=set)


_plans: dict[Hashable, Plan] = {}
_planning = threading.RLock()


def _traced(step: Step, code: Fingerprint, carry: Flat, rows: Flat, **options: Any) -> Plan:
    forms = []

    def flat_step(before: list[Tensor], row: list[Tensor]) -> Any:
        results = step(unflatten(carry.form, iter(before)), unflatten(rows.form, iter(row)))
        after, outputs = map(flatten, results)
        if after.form != carry.form:
            raise UntraceableError("it changes the structure of the carry")
        forms.append((tuple, after.form, outputs.form))
        return after.tensors, outputs.tensors, outputs.sets

    if not all(tensor.is_floating_point() for tensor in carry.tensors + rows.tensors):
        return Plan(obstacle="the carry or the rows are not floats")
    try:
        with uncollected(), code.unchanged():
            graph = trace(flat_step, carry.tensors, rows.tensors, code.tensors, **options)
    except UntraceableError as error:
        return Plan(obstacle=str(error))
    except Exception as error:  # if the fault is the step's own, the loop will raise it
        return Plan(obstacle=f"tracing it raised {type(error).__name__}: {error}", certain=False)
    return Plan(Program(graph, options["learning"]), forms[0])


def plan(step: Step, carry: Flat, rows: Flat, size: tuple[int, ...]) -> tuple[Plan, list[Tensor]]:
    """The plan for (B, T, J) = `size`, and those of the step's own tensors that it reads."""
    try:
        code = fingerprint(step)
    except UntraceableError as error:
        return Plan(obstacle=str(error)), []
    tensors = carry.tensors + rows.tensors + code.tensors
    learning = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    levels = [
        ROW if is_set else FIXED if row.shape[1] < size[1] else STEP
        for row, is_set in zip(rows.tensors, rows.sets, strict=True)
    ]
    key = (
        (learning, torch.get_default_dtype(), code.key, carry.form, rows.form),
        *[(part.shape[1:], part.dtype) for part in carry.tensors],
        *[
            (row.shape[3 if level == ROW else 2 :], row.dtype, level, row.requires_grad)
            for row, level in zip(rows.tensors, levels, strict=True)
        ],
    )
    with _planning:
        found = _plans.get(key)
        if found is None:
            if len(_plans) >= _KEPT_PLANS:
                del _plans[next(iter(_plans))]
            options = {"levels": levels, "learning": learning, "twice": code.has_users_code}
            found = _plans[key] = _traced(step, code, carry, rows, **options)
    places = found.program.graph.constants if found.program else []
    return found, [code.tensors[place] for place in places]
