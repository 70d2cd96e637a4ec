"""Tables as tensors: which columns a tracker reads, and batches of them."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from dswtorch.angles import wrap
from dswtorch.data.table import Table
from dswtorch.errors import InputError, InputWarning


def is_angle(column: str) -> bool:
    """Whether a column is in degrees in a file, and so in radians in a batch."""
    return column.endswith("_deg")


class Batch(NamedTuple):
    """B sequences, padded to T steps. NaN is missing. Columns are in the order of the `Layout`."""

    measured: Tensor
    """(B, T, C)"""
    geometry: Tensor
    """(B, T, G)"""
    features: Tensor
    """(B, T, F)"""
    truth: Tensor
    """(B, T, D)"""
    dt: Tensor
    """(B, T) seconds since the step before."""
    valid: Tensor
    """(B, T): false in the padding."""

    def between(self, start: int, stop: int) -> "Batch":
        return Batch(*(part[:, start:stop] for part in self))

    def to(self, device: torch.device, non_blocking: bool = False) -> "Batch":
        return Batch(*(part.to(device, non_blocking=non_blocking) for part in self))

    @classmethod
    def join(cls, sequences: Sequence["Batch"]) -> "Batch":
        """Batches of one sequence each, side by side."""
        padding = (torch.nan, torch.nan, torch.nan, torch.nan, 1e-3, 0)
        columns = zip(zip(*sequences, strict=True), padding, strict=True)
        return cls(*(pad_sequence([x[0] for x in parts], True, fill) for parts, fill in columns))


@dataclass(frozen=True)
class Layout:
    """The columns that a tracker reads.

    Attributes:
        measurement: For each stream, its measurement's columns, without the stream's name.
        geometry: For each stream, likewise, its geometry's.
        features: The reliability features, by their whole names.
        target: What is tracked: the truth's columns, which are the state's leading numbers.
        step: The usual seconds between rows, which also stand before the first.
    """

    measurement: dict[str, list[str]]
    geometry: dict[str, list[str]]
    features: list[str]
    target: list[str]
    step: float

    @property
    def streams(self) -> list[str]:
        return list(self.measurement)

    @cached_property
    def measured_columns(self) -> list[str]:
        return _whole_names(self.measurement)

    @cached_property
    def geometry_columns(self) -> list[str]:
        return _whole_names(self.geometry)

    @cached_property
    def input_columns(self) -> list[str]:
        return [*self.measured_columns, *self.geometry_columns, *self.features]

    @property
    def truth_columns(self) -> list[str]:
        return [f"truth.{name}" for name in self.target]

    @property
    def angular(self) -> bool:
        """Whether the target is one angle."""
        return len(self.target) == 1 and is_angle(self.target[0])

    @property
    def unit(self) -> float:
        """The factor from the target in code to the target in files and reports."""
        return math.degrees(1) if self.angular else 1.0

    @cached_property
    def direct(self) -> bool:
        """Whether every stream measures the target itself."""
        return all(names == self.target for names in self.measurement.values())

    def by_stream(self, columns: Tensor, names: Mapping[str, list[str]]) -> dict[str, Tensor]:
        """`columns` (..., C) split by `names`, which is `measurement` or `geometry`."""
        parts = columns.split([len(own) for own in names.values()], -1)
        return {stream: part for stream, part in zip(names, parts, strict=True) if names[stream]}

    def error(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """A state (..., Dx) less the `truth` (..., D), as (..., D); 0 where that is unknown."""
        known = ~truth.isnan().any(-1, keepdim=True)
        error = (estimate[..., : len(self.target)] - truth.where(known, 0)).where(known, 0)
        return wrap(error) if self.angular else error

    def batch(self, tables: Sequence[Table]) -> Batch:
        """`tables` in float32. A stream or a feature that a table lacks is missing throughout."""
        self.check(tables)
        return Batch.join([self.sequence(table) for table in tables])

    def check(self, tables: Sequence[Table]) -> None:
        """Refuse a table that cannot be read this way, and warn of what is absent or ignored."""
        for table in tables:
            self._check(table)
        self._warn_of_absent(tables)

    def sequence(self, table: Table) -> Batch:
        """A checked table as a batch of one."""
        return self.rows(table.columns, np.diff(table.time, prepend=table.time[0] - self.step))

    def rows(self, columns: Mapping[str, np.ndarray | float], dt: np.ndarray) -> Batch:
        """One sequence from `columns` (T,), named and scaled as in a file, and `dt` (T,)."""
        groups = (self.measured_columns, self.geometry_columns, self.features, self.truth_columns)
        parts = []
        for names in groups:
            values = np.empty((1, len(dt), len(names)), dtype=np.float32)
            for index, name in enumerate(names):
                column = columns.get(name, np.nan)
                values[0, :, index] = np.deg2rad(column) if is_angle(name) else column
            parts.append(values)
        parts += [dt.astype(np.float32)[None], np.ones((1, len(dt)), dtype=bool)]
        return Batch(*map(torch.from_numpy, parts))

    def _check(self, table: Table) -> None:
        where = table.source or table.name
        held = [stream for stream in self.streams if stream in table.streams]
        if not held:
            raise InputError(
                f"{where}: has none of the streams {', '.join(self.streams)}; "
                f"its streams are {', '.join(table.streams) or 'none'}"
            )
        for name in (*self.measured_columns, *self.geometry_columns):
            if name.partition(".")[0] in held and name not in table.columns:
                raise InputError(f"{where}: the column '{name}' is missing")
        for name in self.input_columns:
            huge = np.flatnonzero(np.abs(table.columns.get(name, 0.0)) > 1e15)
            if huge.size:
                raise InputError(
                    f"{where}: column '{name}' at time {table.time[huge[0]]:g} holds "
                    f"{table.columns[name][huge[0]]:g}; leave a missing value empty"
                )

    def _warn_of_absent(self, tables: Sequence[Table]) -> None:
        """One warning, whatever the number of tables."""
        absent: dict[str, None] = {}
        first = ""
        for table in tables:
            lacking = [stream for stream in self.streams if stream not in table.streams]
            names = [f"the stream {stream}" for stream in lacking] + [
                name
                for name in self.features
                if name not in table.columns and name.partition(".")[0] not in lacking
            ]
            first = first or (table.source or table.name if names else "")
            absent |= dict.fromkeys(names)
        notes = [f"{first}: lacks {', '.join(absent)}; counted as missing"] if absent else []
        unknown = {s: t for t in reversed(tables) for s in t.streams if s not in self.measurement}
        notes += [
            f"{table.source or table.name}: ignoring the stream {stream}, unknown to the tracker"
            for stream, table in unknown.items()
        ]
        for note in notes:
            warnings.warn(note, InputWarning, stacklevel=4)


def _whole_names(names: Mapping[str, list[str]]) -> list[str]:
    return [f"{stream}.{name}" for stream, own in names.items() for name in own]
