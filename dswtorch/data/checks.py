"""Whether tables have what a tracker reads."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dswtorch.data.limits import MAX_MAGNITUDE, MAX_PADDED_CELLS, check_limit
from dswtorch.data.logs.sky import UP
from dswtorch.data.sets import most_in_a_step
from dswtorch.data.table import Table, owner_of
from dswtorch.errors import InputError, InputWarning

if TYPE_CHECKING:
    from dswtorch.data.batch import Layout


def check_tables(layout: "Layout", tables: Sequence[Table]) -> None:
    notes = []
    for table in tables:
        _refuse_misfits(layout, table)
        notes += _crowded(layout, table)
    for note in [*notes, *_absent(layout, tables)]:
        warnings.warn(note, InputWarning, stacklevel=4)


def _refuse_misfits(layout: "Layout", table: Table) -> None:
    where, streams = table.source or table.name, table.streams
    if not any(stream in streams for stream in layout.streams):
        raise InputError(
            f"{where}: has none of the streams {', '.join(layout.streams)}; "
            f"its streams are {', '.join(streams) or 'none'}"
        )
    read = [name for stream in layout.streams for name in layout.columns_of(stream)]
    for name in [*read, *layout.control]:
        values, members = table.column(name), table.sets.get(owner_of(name))
        if values is None:
            derived = "=" in name or name.partition(".")[2] in UP
            if owner_of(name) in streams and name not in layout.features and not derived:
                raise InputError(f"{where}: the column '{name}' is missing")
        elif (huge := np.flatnonzero(np.abs(values) > MAX_MAGNITUDE)).size:
            step = huge[0] if members is None else members.step[huge[0]]
            raise InputError(
                f"{where}: column '{name}' at time {table.time[step]:g} holds "
                f"{values[huge[0]]:g}; leave a missing value empty"
            )
    most = most_in_a_step([table.sets[stream] for stream in layout.sets if stream in table.sets])
    width = sum(len(layout.columns_of(stream)) for stream in layout.sets)
    what = "cells in its sets, counting every step as the fullest"
    check_limit(where, len(table) * most * width, MAX_PADDED_CELLS, what)


def _crowded(layout: "Layout", table: Table) -> list[str]:
    """A note for each stream that is a set in the table, but not to the tracker."""
    plain = {*layout.streams, *map(owner_of, layout.control)} - {*layout.sets}
    return [
        f"{table.source or table.name}: the stream {stream} has several rows at time "
        f"{table.time[members.step[again[0]]]:.15g}, but the tracker takes one a step; the last "
        "of them is used"
        for stream, members in table.sets.items()
        if stream in plain and (again := np.flatnonzero(members.slot)).size
    ]


def _absent(layout: "Layout", tables: Sequence[Table]) -> list[str]:
    """One note of what is lacking, whatever the number of tables; and one a stream ignored."""
    absent: dict[str, None] = {}
    first = ""
    for table in tables:
        lacking = [stream for stream in layout.streams if stream not in table.streams]
        names = [f"the stream {stream}" for stream in lacking] + [
            name
            for name in layout.features
            if table.column(name) is None and owner_of(name) not in lacking
        ]
        first = first or (table.source or table.name if names else "")
        absent |= dict.fromkeys(names)
    notes = [f"{first}: lacks {', '.join(absent)}; counted as missing"] if absent else []
    known = {*layout.streams, *map(owner_of, layout.control)}
    unknown = {s: t for t in reversed(tables) for s in t.streams if s not in known}
    return notes + [
        f"{table.source or table.name}: ignoring the stream {stream}, unknown to the tracker"
        for stream, table in unknown.items()
    ]
