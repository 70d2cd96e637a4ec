"""Targets for training without ground truth: the smoothed track that the streams themselves imply.

The tracker then learns to say at once, from its features, what the smoother knew in hindsight.
Since the targets are fixed before training, it gains nothing by ignoring every stream, or by
settling on one that is easy to predict.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dswtorch.data.batch import Layout, is_angle
from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.structure.em import MIN_STEPS
from dswtorch.structure.tables import track_tables
from dswtorch.tracking.adaptive import observed
from dswtorch.tracking.build import find_layout
from dswtorch.tracking.tracker import Tracker
from dswtorch.tracking.untrained import floor_of_config

Splits = tuple[list[Table], list[Table]]


def replace_truth(
    config: Mapping[str, Any], train: Sequence[Table], val: Sequence[Table]
) -> Splits:
    """The tables with targets of their own, whatever truth they had."""
    tables = [_without_truth(table) for table in (*train, *val)]
    layout = find_layout(config["model"], tables, config["features"])
    if layout.direct and layout.target == ["azimuth_deg"]:
        targets = [track.azimuth[:, None] for track in track_tables(tables, "smooth")]
    else:
        floor = floor_of_config(config, layout)
        layout.check(tables)
        targets = [_smoothed(floor, table) for table in tables]
    labelled = [_with_targets(*pair, layout) for pair in zip(tables, targets, strict=True)]
    return labelled[: len(train)], labelled[len(train) :]


def complete_truth(
    config: Mapping[str, Any], train: Sequence[Table], val: Sequence[Table]
) -> Splits:
    """The tables with their own truth, and targets wherever that is missing."""
    own_train, own_val = replace_truth(config, train, val)
    return list(map(_completed, train, own_train)), list(map(_completed, val, own_val))


@torch.no_grad()
def _smoothed(floor: Tracker, table: Table) -> Tensor:
    """(T, D) for a state that no grid holds."""
    batch = floor.layout.sequence(table)
    reported = torch.stack([stream.present.any(-1) for stream in observed(floor.layout, batch)])
    if (measured := int(reported.any(0).sum())) < MIN_STEPS:
        raise InputError(
            f"{table.source or table.name}: too short to learn from; it has {measured} rows with "
            f"a measurement, and it takes {MIN_STEPS}"
        )
    return floor.smoothed(batch).mean[0, :, : len(floor.layout.target)]


def _without_truth(table: Table) -> Table:
    columns = {name: x for name, x in table.columns.items() if not name.startswith("truth.")}
    return replace(table, columns=columns)


def _with_targets(table: Table, targets: Tensor, layout: Layout) -> Table:
    """`targets` are (T, D), with angles in radians."""
    columns = dict(table.columns)
    for name, values in zip(layout.truth_columns, targets.double().T.numpy(), strict=True):
        columns[name] = np.degrees(values) if is_angle(name) else values
    return replace(table, columns=columns)


def _completed(table: Table, labelled: Table) -> Table:
    columns = dict(labelled.columns)
    for name in columns.keys() & table.columns.keys():
        columns[name] = np.where(np.isnan(table.columns[name]), columns[name], table.columns[name])
    return replace(table, columns=columns)
