"""Structure inference on sequence tables of azimuths. It never looks at the truth."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.data.table import Table
from dswtorch.errors import InputError, InputWarning
from dswtorch.structure.dynamics import Mode, check_mode
from dswtorch.structure.em import MIN_STEPS
from dswtorch.structure.grid import Grid
from dswtorch.structure.measurements import MeasurementModel

MAX_STATES = 10**8  # steps × cells × structures of one table, at about 40 bytes each
LONGEST_GAP = 100  # steps
STRETCH = 500  # steps
LEARNING_STEPS = 15_000  # plenty for a dozen parameters


class StructureTrack(NamedTuple):
    azimuth: Tensor  # (T,) radians
    azimuth_std: Tensor  # (T,)
    observing: dict[str, Tensor]  # (T,) the probability that the stream's reading is the source's


def track_tables(
    tables: Sequence[Table],
    mode: Mode = "filter",
    passes: int = 30,
    resolution: float = math.radians(1),
) -> list[StructureTrack]:
    """Learn one model from all the tables by EM, and track each with it.

    `resolution` is the width of a cell in radians. A stream with too few readings is left out
    with a warning. A missing or left-out reading observes the source with probability 0.
    """
    check_mode(mode)
    if not 0 < resolution <= math.radians(20):
        raise InputError(
            f"resolution: must be above 0° and at most 20°, not {math.degrees(resolution):g}°"
        )
    streams = _usable_streams(tables)
    interval = float(np.median(np.concatenate([np.diff(table.time) for table in tables])))
    rows = [_steps(table, interval) for table in tables]
    sequences = [_readings(table, streams, at) for table, at in zip(tables, rows, strict=True)]
    grid = Grid.for_azimuths(torch.cat(sequences), resolution)
    middle = grid.start + grid.period / 2  # an arc may lie across ±180°
    sequences = [middle + wrap(readings - middle) for readings in sequences]
    for table, readings in zip(tables, sequences, strict=True):
        if max(len(readings) * 2 ** len(streams), grid.cells) * grid.cells > MAX_STATES:
            raise InputError(
                f"{table.source or table.name}: {len(readings)} steps of {len(streams)} streams "
                f"on {grid.cells} cells are more than structure inference holds ({MAX_STATES:,} "
                "states); split the table or use a coarser resolution"
            )
    model = MeasurementModel.initial(grid, sequences).fit(_sample(sequences), passes).model
    tracks = []
    for readings, at, posterior in zip(sequences, rows, model.infer(sequences, mode), strict=True):
        azimuth, std = grid.moments(posterior.location[at])
        observing = dict.fromkeys(_azimuth_streams(tables), torch.zeros_like(std))
        observing.update(zip(streams, (posterior.observing * ~readings.isnan())[at].T, strict=True))
        tracks.append(StructureTrack(wrap(azimuth), std, observing))
    return tracks


def has_azimuths(tables: Sequence[Table]) -> bool:
    """Whether the tables hold directions from one common point, which is what the grid needs."""
    streams = _azimuth_streams(tables)
    placed = (f"{stream}.x" in table.columns for table in tables for stream in streams)
    return bool(streams) and not any(placed)


def _azimuth_streams(tables: Sequence[Table]) -> list[str]:
    found = (s for table in tables for s in table.streams if f"{s}.azimuth_deg" in table.columns)
    return list(dict.fromkeys(found))


def _usable_streams(tables: Sequence[Table]) -> list[str]:
    if not tables:
        raise InputError("structure inference needs at least one table")
    where = tables[0].source or tables[0].name
    where += f" and {len(tables) - 1} more" if len(tables) > 1 else ""
    for table in tables:
        for stream in table.sets:
            if table.column(f"{stream}.azimuth_deg") is not None:
                raise InputError(
                    f"{table.source or table.name}: the stream {stream} is a set, but structure "
                    "inference takes one azimuth a stream and step"
                )
    if not has_azimuths(tables):
        raise InputError(
            f"{where}: structure inference needs <stream>.azimuth_deg columns, all measured from "
            "one point (no <stream>.x)"
        )
    counts = {
        stream: sum(int(np.isfinite(_degrees(table, stream)).sum()) for table in tables)
        for stream in _azimuth_streams(tables)
    }
    usable = [stream for stream, count in counts.items() if count >= MIN_STEPS]
    if not usable or max(map(len, tables)) < MIN_STEPS:
        found = ", ".join(f"{stream} has {count}" for stream, count in counts.items())
        raise InputError(
            f"{where}: too short to learn from; it takes a table of {MIN_STEPS} rows and a "
            f"stream with {MIN_STEPS} readings ({found})"
        )
    for stream, count in counts.items():
        if stream not in usable:
            cause = f"has only {count} readings" if count else "is never present"
            message = f"{where}: stream '{stream}' {cause}, and is left out"
            warnings.warn(message, InputWarning, stacklevel=3)
    return usable


def _sample(sequences: list[Tensor]) -> list[Tensor]:
    """All the readings, or if there are many a fixed random choice of stretches of them."""
    if sum(map(len, sequences)) <= LEARNING_STEPS:
        return sequences
    pieces = [piece for readings in sequences for piece in readings.split(STRETCH)]
    pieces = [piece for piece in pieces if not piece.isnan().all()]
    pieces = [pieces[index] for index in np.random.default_rng(0).permutation(len(pieces))]
    return pieces[: int((np.cumsum([len(piece) for piece in pieces]) <= LEARNING_STEPS).sum())]


def _steps(table: Table, interval: float) -> Tensor:
    """(T,) the step of each row on an even clock, which leaves empty steps in a gap."""
    gaps = (np.diff(table.time) / interval).round().clip(1, LONGEST_GAP)
    return torch.from_numpy(np.concatenate([[0], gaps.cumsum()])).long()


def _readings(table: Table, streams: list[str], steps: Tensor) -> Tensor:
    readings = torch.full((int(steps[-1]) + 1, len(streams)), torch.nan, dtype=torch.float64)
    degrees = np.stack([_degrees(table, stream) for stream in streams], 1)
    readings[steps] = torch.from_numpy(degrees).deg2rad()
    return readings


def _degrees(table: Table, stream: str) -> np.ndarray:
    return table.columns.get(f"{stream}.azimuth_deg", np.full(len(table), np.nan))
