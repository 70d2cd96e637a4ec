"""Targets for training without ground truth: the smoothed track that the streams themselves imply.

The tracker then learns to say at once, from its features, what the smoother knew in hindsight.
Since the targets are fixed before training, it gains nothing by ignoring every stream, or by
settling on one that is easy to predict.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dswtorch.data.batch import Batch, Layout, is_angle
from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.filters.weighting import GateWeights
from dswtorch.structure.em import MIN_STEPS
from dswtorch.structure.tables import track_tables
from dswtorch.tracking.build import build_tracker, find_layout
from dswtorch.tracking.tracker import Tracker

Splits = tuple[list[Table], list[Table]]

_GATE = 9.0  # on the normalised squared innovation


def replace_truth(
    config: Mapping[str, Any], train: Sequence[Table], val: Sequence[Table]
) -> Splits:
    """The tables with targets of their own, whatever truth they had."""
    tables = [_without_truth(table) for table in (*train, *val)]
    layout = find_layout(config["model"], tables, config["features"])
    if layout.direct and layout.target == ["azimuth_deg"]:
        targets = [track.azimuth[:, None] for track in track_tables(tables, "smooth")]
    else:
        tracker = build_tracker(config, layout, trust_code=True)
        layout.check(tables)
        targets = [_gated_and_smoothed(tracker, table) for table in tables]
    labelled = [_with_targets(*pair, layout) for pair in zip(tables, targets, strict=True)]
    return labelled[: len(train)], labelled[len(train) :]


def complete_truth(
    config: Mapping[str, Any], train: Sequence[Table], val: Sequence[Table]
) -> Splits:
    """The tables with their own truth, and targets wherever that is missing."""
    own_train, own_val = replace_truth(config, train, val)
    return list(map(_completed, train, own_train)), list(map(_completed, val, own_val))


@torch.no_grad()
def _gated_and_smoothed(tracker: Tracker, table: Table) -> Tensor:
    """(T, D) for a state that no grid holds: a stream observes the source if it passes a gate."""
    batch: Batch = tracker.layout.sequence(table)
    if (measured := int((~batch.measured.isnan()).any(-1).sum())) < MIN_STEPS:
        raise InputError(
            f"{table.source or table.name}: too short to learn from; it has {measured} rows with "
            f"a measurement, and it takes {MIN_STEPS}"
        )
    ekf = tracker.configured_filter()
    track = ekf(weights=GateWeights(_GATE), **tracker.filter_arguments(batch))
    return ekf.smooth(track, batch.dt.to(track.mean)).mean[0, :, : len(tracker.layout.target)]


def _without_truth(table: Table) -> Table:
    columns = {name: x for name, x in table.columns.items() if not name.startswith("truth.")}
    return Table(table.name, columns, table.source)


def _with_targets(table: Table, targets: Tensor, layout: Layout) -> Table:
    """`targets` are (T, D), with angles in radians."""
    columns = dict(table.columns)
    for name, values in zip(layout.truth_columns, targets.double().T.numpy(), strict=True):
        columns[name] = np.degrees(values) if is_angle(name) else values
    return Table(table.name, columns, table.source)


def _completed(table: Table, labelled: Table) -> Table:
    columns = dict(labelled.columns)
    for name in columns.keys() & table.columns.keys():
        columns[name] = np.where(np.isnan(table.columns[name]), columns[name], table.columns[name])
    return Table(table.name, columns, table.source)
