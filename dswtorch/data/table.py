"""The sequence table: one row a step, with the columns of each stream and of the truth."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from dswtorch.data.cells import place
from dswtorch.data.folders import is_bag, is_log, sequence_name
from dswtorch.data.formats import frame_sheet, read_sheet
from dswtorch.data.limits import MAX_STREAMS, check_limit
from dswtorch.data.logs.bags import read_bag
from dswtorch.data.logs.merging import Origin, merge, split_wide
from dswtorch.data.logs.streams import LABELS, read_log, read_streams, stream_name
from dswtorch.data.reading import read_frame
from dswtorch.data.sets import Members
from dswtorch.data.writing import write_frame as write_frame
from dswtorch.errors import InputError, InputWarning

_STREAM_COLUMN = re.compile(r"[^.]+\..+")
_MISSPELT_STREAM_COLUMN = re.compile(r"truth|azimuth|bearing|range")


def owner_of(column: str) -> str:
    """The stream of a column with its whole name."""
    return column.partition(".")[0]


@dataclass(frozen=True, eq=False)
class Table:
    """One sequence.

    Attributes:
        name: `<group>_<condition>_<anything>`, the file's name without its suffix.
        columns: (T,) float64 arrays, named and scaled as in the file: `time`,
            `truth.azimuth_deg`, `audio.snr_db`. NaN is missing.
        source: Where the table came from, for messages.
        sets: The streams with any number of rows a step, which are not among the `columns`.
        origin: The latitude, longitude and height of x = y = z = 0, if fixes were given so.
    """

    name: str
    columns: dict[str, np.ndarray]
    source: str = ""
    sets: dict[str, Members] = field(default_factory=dict)
    origin: Origin | None = None

    def __post_init__(self) -> None:
        where = self.source or self.name
        columns = {name: np.asarray(data, dtype=np.float64) for name, data in self.columns.items()}
        object.__setattr__(self, "columns", columns)
        if "time" not in columns or self.time.ndim != 1 or len(self) == 0:
            raise InputError(f"{where}: needs a column 'time' with one value a row")
        for name, values in columns.items():
            if values.shape != self.time.shape:
                raise InputError(
                    f"{where}: column '{name}' has shape {values.shape}, but 'time' has "
                    f"{self.time.shape}"
                )
        if not (np.isfinite(self.time).all() and (np.diff(self.time) > 0).all()):
            raise InputError(f"{where}: 'time' must be finite and increase from row to row")
        check_limit(where, len(self.streams), MAX_STREAMS, "streams")

    def __len__(self) -> int:
        return len(self.time)

    @property
    def time(self) -> np.ndarray:
        """(T,) seconds."""
        return self.columns["time"]

    @property
    def streams(self) -> list[str]:
        """The streams' names, in the order of their columns."""
        owners = (owner_of(name) for name in self.column_names if "." in name)
        return [owner for owner in dict.fromkeys(owners) if owner != "truth"]

    @property
    def column_names(self) -> list[str]:
        """The whole names of all columns of numbers, with those of the sets."""
        of_sets = (f"{stream}.{name}" for stream, one in self.sets.items() for name in one.columns)
        return [*self.columns, *of_sets]

    def column(self, name: str) -> np.ndarray | None:
        """A column by its whole name: a value for each step, or for each row of its set."""
        stream, _, own = name.partition(".")
        if stream in self.sets:
            return self.sets[stream].column(own)
        return self.columns.get(name)

    def between(self, start: int, stop: int) -> "Table":
        """The steps from `start` to before `stop`."""
        columns = {name: values[start:stop] for name, values in self.columns.items()}
        sets = {stream: one.between(start, stop) for stream, one in self.sets.items()}
        return replace(self, columns=columns, sets=sets)

    @property
    def group(self) -> str:
        """The speaker, or whatever else cross-validation must keep together."""
        return self.name.split("_")[0]

    @property
    def condition(self) -> str:
        """The second part of the name, or "all" if there is none."""
        return [*self.name.split("_"), ""][1] or "all"


TableLike: TypeAlias = Table | str | os.PathLike[str] | pd.DataFrame | Mapping[str, pd.DataFrame]


def read_table(path: str | Path) -> Table:
    """Read a sequence from a CSV, Excel or Parquet file, a log folder, or a ROS bag."""
    path, source = Path(path), str(path)
    if path.exists() and is_bag(path):
        return _merged(sequence_name(path), source, read_bag(path))
    if not path.is_dir():
        return _from_one_frame(path, path.stem, source)
    if not is_log(path):
        raise InputError(
            f"{path}: is a folder, but not one log: that has a file for each stream, such as "
            "gps.csv with the columns time, x and y. Name one table or log inside it"
        )
    return _merged(sequence_name(path), source, read_log(path))


def as_table(data: TableLike, name: str = "table") -> Table:
    """A `Table` from a path, a frame, or a frame for each stream. Frames are checked as files are.

    `name` is for data in memory, and gives its group and condition.
    """
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(Path(data).expanduser())
    if isinstance(data, pd.DataFrame):
        return _from_one_frame(data, name, name)
    if isinstance(data, Mapping) and all(isinstance(x, pd.DataFrame) for x in data.values()):
        return _merged(name, name, read_streams(name, data))
    raise InputError(
        f"{name}: a sequence is a Table, a path, a DataFrame or a dict with a DataFrame for each "
        f"stream, not a {type(data).__name__}"
    )


def _merged(
    name: str, source: str, streams: Mapping[str, pd.DataFrame], own_truth_steps: bool = False
) -> Table:
    columns, sets, origin = merge(source, streams, own_truth_steps)
    table = Table(name, columns, source, sets, origin)
    if len(table) > 1 and (step := np.diff(table.time).min()) >= 10:
        message = f"{source}: a step of {step:g} looks like milliseconds, but is read as seconds"
        warnings.warn(message, InputWarning, stacklevel=3)
    return table


def _from_one_frame(data: Path | pd.DataFrame, name: str, source: str) -> Table:
    sheet = (
        frame_sheet(data, "time", source)
        if isinstance(data, pd.DataFrame)
        else read_sheet(data, "time", header_only=True)
    )
    dotted = [column for column in sheet.columns if _STREAM_COLUMN.fullmatch(column)]
    long = "stream" in sheet.columns and all(column.startswith("truth.") for column in dotted)
    frame = read_frame(
        data, text=LABELS, wanted=lambda column: long or column in dotted, source=source
    )
    if frame.attrs["clock"]:
        frame["time"] = _elapsed(frame["time"].to_numpy())
    if long:
        return _merged(name, source, _split_long(source, frame), own_truth_steps=True)
    columns = {
        column: frame[column].to_numpy(copy=True) for column in frame.select_dtypes("number")
    }
    if len(columns) == 1:
        found = ", ".join([*frame, *frame.attrs["ignored"]])
        raise InputError(
            f"{source}: no column of numbers is named <stream>.<name>, such as audio.azimuth_deg; "
            f"it has {found}"
        )
    if misspelt := list(filter(_MISSPELT_STREAM_COLUMN.search, frame.attrs["ignored"])):
        message = f"{source}: ignoring {', '.join(misspelt)}, not named <stream>.<name>"
        warnings.warn(message, InputWarning, stacklevel=3)
    if not frame["time"].is_unique:
        return _merged(name, source, split_wide(frame), own_truth_steps=True)
    _check_steps(source, columns["time"], frame.index)
    return Table(name, columns, source)


def _split_long(source: str, frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The streams of a frame whose column `stream` says whose each row is."""
    if (nameless := frame["stream"].isna()).any():
        raise InputError(f"{place(source, nameless.idxmax(), 'stream')}: the stream is missing")
    own = frame[[column for column in frame if "." not in column and column != "stream"]]
    names = frame["stream"].map({text: stream_name(text) for text in frame["stream"].unique()})
    check_limit(source, names.nunique() - 1, MAX_STREAMS, "streams")
    streams = {
        str(stream): rows.dropna(axis=1, how="all")
        for stream, rows in own.groupby(names, sort=False)
    }
    return streams | split_wide(frame)


def _elapsed(time: np.ndarray) -> np.ndarray:
    """Times of day and dates count from the first row; a stopwatch's (00:00:04.8) stay."""
    return (time if 0 <= time[0] < 3600 else time - time[0]).round(6)


def _check_steps(path: str | Path, time: np.ndarray, rows: pd.Index) -> None:
    steps = np.diff(time)
    if len(steps) and steps.min() >= 10:
        message = (
            f"{place(path, rows[1], 'time')}: a step of {steps[0]:g} looks like milliseconds, "
            "but is read as seconds"
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def write_table(table: Table, path: str | Path) -> None:
    """Write a table atomically and without loss, as CSV unless the suffix says otherwise.

    Each row of a set follows its step's own row, under the same time.
    """
    frames = [pd.DataFrame(table.columns, copy=False)]
    for stream, members in table.sets.items():
        own = {f"{stream}.{name}": x for name, x in (members.labels | members.columns).items()}
        frames.append(pd.DataFrame({"time": table.time[members.step]} | own))
    whole = pd.concat(frames).sort_values("time", kind="stable") if table.sets else frames[0]
    write_frame(whole, path)
