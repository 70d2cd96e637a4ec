"""Tables as tensors: which columns a tracker reads, and batches of them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad
from torch.nn.utils.rnn import pad_sequence

from dswtorch.angles import wrap
from dswtorch.data.checks import check_tables
from dswtorch.data.logs.sky import UP, level_axes, upward
from dswtorch.data.sets import Members, most_in_a_step
from dswtorch.data.table import Table, owner_of

# A control holds until its next row, but no longer than so many seconds or usual steps.
_HOLD_SECONDS, _HOLD_STEPS = 2.0, 3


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
    control: Tensor
    """(B, T, U) in effect over the interval that ends at each step."""
    sets: Tensor
    """(B, T, J, W): the rows of all sets, side by side. `Layout.readings` takes them apart."""

    def between(self, start: int, stop: int) -> "Batch":
        return Batch(*(part[:, start:stop] for part in self))

    def to(self, device: torch.device, non_blocking: bool = False) -> "Batch":
        return Batch(*(part.to(device, non_blocking=non_blocking) for part in self))

    def float(self) -> "Batch":
        return Batch(*(part.float() if part.is_floating_point() else part for part in self))

    @classmethod
    def join(cls, sequences: Sequence["Batch"]) -> "Batch":
        """Batches of one sequence each, side by side."""
        padding = (torch.nan, torch.nan, torch.nan, torch.nan, 1e-3, 0, torch.nan, torch.nan)
        most = max(one.sets.shape[2] for one in sequences)
        sequences = [one._with_room_for(most) for one in sequences]
        columns = zip(zip(*sequences, strict=True), padding, strict=True)
        return cls(*(pad_sequence([x[0] for x in parts], True, fill) for parts, fill in columns))

    def _with_room_for(self, rows: int) -> "Batch":
        if not (more := rows - self.sets.shape[2]):
            return self
        return self._replace(sets=pad(self.sets, (0, 0, 0, more), value=torch.nan))


class Reading(NamedTuple):
    """One stream's rows in a `Batch`. J is 1 unless the stream is a set. NaN is missing."""

    measured: Tensor
    """(B, T, J, C)"""
    geometry: Tensor
    """(B, T, J, G)"""
    features: Tensor
    """(B, T, J, F)"""
    identity: Tensor
    """(B, T, J): the same number wherever a member returns."""


@dataclass(frozen=True)
class Layout:
    """The columns that a tracker reads.

    Attributes:
        measurement: For each stream, its measurement's columns, without the stream's name.
        geometry: For each stream, likewise, its geometry's.
        features: The reliability features, by their whole names.
        target: What is tracked: the truth's columns, which are the state's leading numbers.
        step: The usual seconds between rows, which also stand before the first.
        sets: The streams that bring any number of measurements a step.
        control: The control input, by its columns' whole names.
        noise: For some streams, the features that give each row's own noise, without the stream.
    """

    measurement: dict[str, list[str]]
    geometry: dict[str, list[str]]
    features: list[str]
    target: list[str]
    step: float
    sets: list[str] = field(default_factory=list)
    control: list[str] = field(default_factory=list)
    noise: dict[str, list[str]] = field(default_factory=dict)

    @property
    def streams(self) -> list[str]:
        return list(self.measurement)

    @cached_property
    def measured_columns(self) -> list[str]:
        return _whole_names(self._plain(self.measurement))

    @cached_property
    def geometry_columns(self) -> list[str]:
        return _whole_names(self._plain(self.geometry))

    @property
    def plain_features(self) -> list[str]:
        return [name for name in self.features if owner_of(name) not in self.sets]

    def features_of(self, stream: str) -> list[str]:
        """The whole names of a stream's features, in the order of its `Reading`."""
        return [name for name in self.features if owner_of(name) == stream]

    def columns_of(self, stream: str) -> list[str]:
        """The whole names of a stream's measurement, geometry and features."""
        placed = _whole_names({stream: self.measurement[stream] + self.geometry[stream]})
        return placed + self.features_of(stream)

    @cached_property
    def set_columns(self) -> list[str]:
        """The last axis of `Batch.sets`. A set's own name stands for its members' identity."""
        return [name for stream in self.sets for name in (*self.columns_of(stream), stream)]

    @cached_property
    def input_columns(self) -> list[str]:
        """What a step reads, but for the sets."""
        return [*self.measured_columns, *self.geometry_columns, *self.plain_features, *self.control]

    @property
    def truth_columns(self) -> list[str]:
        return [f"truth.{name}" for name in self.target]

    @property
    def angular(self) -> bool:
        """Whether the target is one angle."""
        return len(self.target) == 1 and is_angle(self.target[0])

    @property
    def dtype(self) -> torch.dtype:
        """Of a batch, but for its features. In float32, a map's coordinates move in half metres."""
        return torch.float32 if self.angular else torch.float64

    @property
    def unit(self) -> float:
        """The factor from the target in code to the target in files and reports."""
        return math.degrees(1) if self.angular else 1.0

    def fill_caches(self) -> None:
        for name, member in vars(Layout).items():
            if isinstance(member, cached_property):
                getattr(self, name)

    @cached_property
    def direct(self) -> bool:
        """Whether every stream measures the target itself."""
        return all(names == self.target for names in self.measurement.values())

    def by_stream(self, columns: Tensor, names: Mapping[str, list[str]]) -> dict[str, Tensor]:
        """`columns` (..., C) split by `names`, which is `measurement` or `geometry`."""
        names = self._plain(names)
        parts = columns.split([len(own) for own in names.values()], -1)
        return {stream: part for stream, part in zip(names, parts, strict=True) if names[stream]}

    def readings(self, batch: Batch) -> dict[str, Reading]:
        """Every stream's part of `batch`, in the order of `streams`."""
        measured = self.by_stream(batch.measured, self.measurement)
        geometry = self.by_stream(batch.geometry, self.geometry)
        widths = [len(self.columns_of(stream)) + 1 for stream in self.sets]
        rows = dict(zip(self.sets, batch.sets.split(widths, -1) if widths else (), strict=True))
        owners, readings = [owner_of(name) for name in self.plain_features], {}
        for stream in self.streams:
            if stream in rows:
                groups = (self.measurement[stream], self.geometry[stream], self.features_of(stream))
                values, place, features, identity = rows[stream].split([*map(len, groups), 1], -1)
                features, identity = features.to(batch.features.dtype), identity[..., 0]
            else:
                values = measured[stream][:, :, None]
                place = geometry[stream][:, :, None] if stream in geometry else values[..., :0]
                own = [index for index, owner in enumerate(owners) if owner == stream]
                features = batch.features[:, :, None, own or slice(0)]
                identity = torch.zeros_like(values[..., 0])
            readings[stream] = Reading(values, place, features, identity)
        return readings

    @property
    def is_log(self) -> bool:
        """Whether it has sets or a control, which the paper's filter has not."""
        return bool(self.sets or self.control)

    @property
    def on_the_earth(self) -> bool:
        """Whether the target is Earth-centred, so that errors are scored on the level."""
        return len(self.target) == 3 and any(name.endswith(f".{UP[0]}") for name in self.control)

    def up(self, batch: Batch) -> Tensor:
        """(B, T, 3) on the Earth: from the satellites, or else away from the origin."""
        given = batch.control[..., [c.partition(".")[2] in UP for c in self.control]]
        return given.where(given == given, normalize(batch.truth.nan_to_num(1), dim=-1))

    def squared_error(self, estimate: Tensor, batch: Batch, upward: float = 0.0) -> Tensor:
        """(B, T): of `error`. On the Earth, its vertical part counts `upward` times."""
        error = self.error(estimate, batch.truth)
        if not self.on_the_earth:
            return error.square().sum(-1)
        vertical = (error * self.up(batch)).sum(-1)
        return (error.square().sum(-1) - (1 - upward) * vertical.square()).clamp_min(0)

    def scored_error(self, mean: Tensor, covariance: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The `error` (B, T, D) and its covariance. On the Earth, in two level axes."""
        error, dims = self.error(mean, batch.truth), len(self.target)
        if not self.on_the_earth:
            return error, covariance[..., :dims, :dims]
        level = level_axes(self.up(batch))
        return (error[..., None] * level).sum(-2), level.mT @ covariance[..., :3, :3] @ level

    def error(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """A state (..., Dx) less the `truth` (..., D), as (..., D); 0 where that is unknown."""
        known = ~truth.isnan().any(-1, keepdim=True)
        error = (estimate[..., : len(self.target)] - truth.where(known, 0)).where(known, 0)
        return (wrap(error) if self.angular else error).to(estimate.dtype)

    def batch(self, tables: Sequence[Table]) -> Batch:
        """`tables` side by side. A stream or a feature that a table lacks is missing throughout."""
        self.check(tables)
        return Batch.join([self.sequence(table) for table in tables])

    def check(self, tables: Sequence[Table]) -> None:
        """Refuse a table that cannot be read this way, and warn of what is absent or ignored."""
        check_tables(self, tables)

    def sequence(self, table: Table) -> Batch:
        """A checked table as a batch of one."""
        columns = dict(table.columns)
        for stream, members in table.sets.items():
            if stream not in self.sets:
                columns |= _last_rows(stream, members, len(table))
        columns |= self.directions_up(table.sets, len(table))
        for name in set(self.control) & set(columns):
            columns[name] = _held(columns[name], table.time, self.hold_of(name))
        return self.rows(
            columns, np.diff(table.time, prepend=table.time[0] - self.step), table.sets
        )

    def hold_of(self, control: str) -> float:
        """The seconds for which a column of the control holds, if no newer value comes."""
        is_up = control.partition(".")[2] in UP
        return math.inf if is_up else max(_HOLD_SECONDS, _HOLD_STEPS * self.step)

    def directions_up(self, sets: Mapping[str, Members], steps: int) -> dict[str, np.ndarray]:
        """The controls `<set>.up_x`, `up_y` and `up_z`, which a set of satellites implies."""
        return {
            f"{stream}.{name}": values
            for stream, members in sets.items()
            if f"{stream}.{UP[0]}" in self.control
            for name, values in zip(UP, upward(members, steps).T, strict=True)
        }

    def rows(
        self,
        columns: Mapping[str, np.ndarray | float],
        dt: np.ndarray,
        sets: Mapping[str, Members] | None = None,
    ) -> Batch:
        """One sequence from `columns` (T,), named and scaled as in a file, and `dt` (T,).

        A set that is not in `sets` is taken from the `columns`, with one row a step.
        """
        exact = np.float32 if self.angular else np.float64

        def gathered(names: list[str], dtype: type = exact) -> np.ndarray:
            values: np.ndarray = np.empty((len(dt), len(names)), dtype=dtype)
            for index, name in enumerate(names):
                values[:, index] = _in_radians(name, columns.get(name, np.nan))
            return values

        parts = (
            gathered(self.measured_columns),
            gathered(self.geometry_columns),
            gathered(self.plain_features, np.float32),
            gathered(self.truth_columns),
            dt.astype(exact),
            np.ones(len(dt), dtype=bool),
            gathered(self.control),
            self._padded_sets(columns, sets or {}, len(dt), exact),
        )
        return Batch(*(torch.from_numpy(part[None]) for part in parts))

    def _padded_sets(
        self,
        columns: Mapping[str, np.ndarray | float],
        sets: Mapping[str, Members],
        steps: int,
        dtype: type,
    ) -> np.ndarray:
        """(T, J, W): each set's `columns_of`, then its identity."""
        if not self.sets:
            return np.empty((steps, 0, 0), dtype=dtype)
        given = {s: sets[s] if s in sets else _one_a_step(s, columns, steps) for s in self.sets}
        width = sum(len(self.columns_of(stream)) + 1 for stream in given)
        most = max(most_in_a_step(list(given.values())), bool(given))
        padded: np.ndarray = np.full((steps, int(most), width), np.nan, dtype=dtype)
        index = itertools.count()
        for stream, members in given.items():
            step, slot = members.step, members.slot
            for name in self.columns_of(stream):
                values = members.column(name.partition(".")[2])
                padded[step, slot, next(index)] = _in_radians(name, values)
            padded[step, slot, next(index)] = members.identity
        return padded

    def _plain(self, names: Mapping[str, list[str]]) -> dict[str, list[str]]:
        return {stream: own for stream, own in names.items() if stream not in self.sets}


def _whole_names(names: Mapping[str, list[str]]) -> list[str]:
    return [f"{stream}.{name}" for stream, own in names.items() for name in own]


def _in_radians(name: str, values: np.ndarray | float | None) -> np.ndarray | float:
    if values is None:
        return np.nan
    return np.deg2rad(values) if is_angle(name) else values


def _held(values: np.ndarray, time: np.ndarray, longest: float) -> np.ndarray:
    """(T,): at each step the latest of the `values`, unless that is over `longest` seconds old."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
    return np.where(time - time[latest] <= longest, values[latest], np.nan)


def _last_rows(stream: str, members: Members, steps: int) -> dict[str, np.ndarray]:
    """A set as plain columns, with each step's last row."""
    last = np.diff(members.step, append=steps) > 0
    columns = {f"{stream}.{name}": np.full(steps, np.nan) for name in members.columns}
    for column, values in zip(columns.values(), members.columns.values(), strict=True):
        column[members.step[last]] = values[last]
    return columns


def _one_a_step(stream: str, columns: Mapping[str, np.ndarray | float], steps: int) -> Members:
    own = {
        name.partition(".")[2]: np.broadcast_to(values, steps)
        for name, values in columns.items()
        if owner_of(name) == stream
    }
    return Members(np.arange(steps), own)
