"""What `Tracker.step` is given, as a batch of one step."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dswtorch.data.batch import Batch, Layout
from dswtorch.data.limits import MAX_MAGNITUDE
from dswtorch.data.sets import Members
from dswtorch.errors import InputError

Held = Mapping[str, tuple[float, float]]
"""Each control's latest value, and its age in seconds."""


def one_step(layout: Layout, row: Mapping[str, Any], dt: float, held: Held) -> tuple[Batch, Held]:
    """The checked `row`, with the controls that still hold; and what is held after it."""
    known = layout.input_columns
    for name, value in row.items():
        if name in known:
            _check_size(name, abs(value))
        elif name not in layout.sets and name != "time" and not name.startswith("truth."):
            reads = ", ".join([*known, *(f"the set {stream}" for stream in layout.sets)])
            raise InputError(f"row has '{name}', but the tracker reads {reads}")
    if not 0 <= dt < math.inf:
        raise InputError(f"dt must be finite and not negative, but is {dt}")
    if not layout.is_log:
        return layout.rows(row, np.array([dt])), held

    sets = {stream: _members(layout, stream, row.get(stream, ())) for stream in layout.sets}
    given = {name: up[0] for name, up in layout.directions_up(sets, 1).items()} | dict(row)
    held = {name: (value, age + dt) for name, (value, age) in held.items()}
    held |= {c: (given[c], 0) for c in layout.control if not math.isnan(given.get(c, math.nan))}
    control = {name: value for name, (value, age) in held.items() if age <= layout.hold_of(name)}
    return layout.rows(given | control, np.array([dt]), sets), held


def _check_size(name: str, size: float) -> None:
    if size > MAX_MAGNITUDE:
        said = "infinite" if math.isinf(size) else f"{size:g}"
        raise InputError(f"row's '{name}' is {said}; a missing value is NaN or left out")


def _members(layout: Layout, stream: str, rows: Any) -> Members:
    """From a DataFrame, or what makes one, with the columns of the stream's file."""
    try:
        frame = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows)
    except (TypeError, ValueError) as error:
        raise InputError(f"row's '{stream}' must be a DataFrame or a list of dicts") from error
    needed = [*layout.measurement[stream], *layout.geometry[stream]]
    if lacking := [name for name in needed if len(frame) and "=" not in name and name not in frame]:
        raise InputError(f"row's '{stream}' lacks {', '.join(lacking)}")
    tested = {name.partition("=")[0] for name in needed if "=" in name}
    labels = {name: pd.Categorical(frame[name]) for name in tested if name in frame}
    columns = {}
    for name in {name.partition(".")[2] for name in layout.columns_of(stream)} & {*frame}:
        try:
            columns[name] = frame[name].to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"row's '{stream}' has text in its column '{name}'") from error
        _check_size(f"{stream}.{name}", np.fmax.reduce(np.abs(columns[name]), initial=0))
    return Members(np.zeros(len(frame), dtype=int), columns, labels)
