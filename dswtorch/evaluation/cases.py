"""A table as a `Case`: its truth and measurements in the axes in which it is scored."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dswtorch.data.batch import Layout, is_angle
from dswtorch.data.folders import natural_order
from dswtorch.data.logs.sky import level_axes
from dswtorch.data.sets import Members
from dswtorch.data.table import Table
from dswtorch.evaluation.results import Case, Estimate, SetWeights
from dswtorch.text import printable

_MOST_PLACES = 500  # more are no landmarks, but the path of something that moves


def values_of(table: Table, names: Sequence[str]) -> Tensor:
    """(T, len(names)), angles in radians, NaN for a column that is absent."""
    columns = [table.columns.get(name, np.full(len(table), np.nan)) for name in names]
    scaled = [
        np.radians(x) if is_angle(name) else x for name, x in zip(names, columns, strict=True)
    ]
    return torch.from_numpy(np.stack(scaled, -1))


class View:
    """The axes of one table's scores. On the Earth, they lie level, east and north of its start."""

    def __init__(self, layout: Layout, table: Table) -> None:
        self.layout, self.table = layout, table
        self.truth, self.level = values_of(table, layout.truth_columns), None
        if layout.on_the_earth:
            known = ~self.truth.isnan().any(-1)
            self.origin = self.truth[known][0]
            self.level = level_axes(layout.up(layout.sequence(table))[0, known].median(0).values)

    def placed(self, points: Tensor) -> Tensor:
        return points if self.level is None else (points - self.origin) @ self.level

    def estimate(self, found: Estimate) -> Estimate:
        if self.level is None:
            return found
        covariance = self.level.T @ found.covariance.double() @ self.level
        return Estimate(self.placed(found.mean), covariance, found.weights)

    def case(self) -> Case:
        layout, table = self.layout, self.table
        measured = {
            stream: self.placed(values_of(table, [f"{stream}.{name}" for name in names]))
            for stream, names in layout.measurement.items()
            if names == layout.target
        }
        name, group, condition = map(printable, (table.name, table.group, table.condition))
        time = torch.tensor(table.time)
        return Case(name, group, condition, time, self.placed(self.truth), measured)

    def set_weights(self, stream: str, weights: Tensor) -> SetWeights:
        """From a tracker's `weights` (T, J) for the table's set `stream`."""
        rows = self.table.sets[stream]
        member, names = _named(rows)
        places = np.empty((0, 2))
        if self.level is None and self.layout.geometry[stream][:2] == ["x", "y"]:
            places = np.unique(np.stack([rows.columns["x"], rows.columns["y"]], -1), axis=0)
            places = places[np.isfinite(places).all(1) & (len(places) <= _MOST_PLACES)]
        step, weight = torch.tensor(rows.step), weights[rows.step, rows.slot].float()
        return SetWeights(step, torch.tensor(member), weight, names, torch.tensor(places))


def _named(rows: Members) -> tuple[np.ndarray, list[str]]:
    """Each row's index (N,) into the names. Members without names go by their place in a step."""
    if rows.key is None:
        return rows.slot, [f"row {slot + 1}" for slot in range(rows.slot.max(initial=0) + 1)]
    labels = rows.labels[rows.key]
    texts = np.array([*map(str, labels.categories), "unnamed"], dtype=object)
    names = sorted(set(texts[np.unique(labels.codes)]), key=natural_order)
    index = {name: number for number, name in enumerate(names)}
    return np.array([index.get(text, 0) for text in texts])[labels.codes], [*map(printable, names)]
