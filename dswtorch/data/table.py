"""The sequence table: one row a step, with the columns of each stream and of the truth."""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from dswtorch.data.cells import place
from dswtorch.data.limits import MAX_STREAMS, check_limit
from dswtorch.data.reading import read_frame
from dswtorch.data.sets import Members
from dswtorch.errors import InputError, InputWarning
from dswtorch.files import atomic_path

_STREAM_COLUMN = re.compile(r"[^.]+\..+")
_MISSPELT_STREAM_COLUMN = re.compile(r"truth|azimuth|bearing|range")


@dataclass(frozen=True, eq=False)
class Table:
    """One sequence.

    Attributes:
        name: `<group>_<condition>_<anything>`, the file's name without its suffix.
        columns: (T,) float64 arrays, named and scaled as in the file: `time`,
            `truth.azimuth_deg`, `audio.snr_db`. NaN is missing.
        source: Where the table came from, for messages.
        sets: The streams with any number of rows a step, which are not among the `columns`.
    """

    name: str
    columns: dict[str, np.ndarray]
    source: str = ""
    sets: dict[str, Members] = field(default_factory=dict)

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
        owners = (name.partition(".")[0] for name in self.column_names if "." in name)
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
        return Table(self.name, columns, self.source, sets)

    @property
    def group(self) -> str:
        """The speaker, or whatever else cross-validation must keep together."""
        return self.name.split("_")[0]

    @property
    def condition(self) -> str:
        """The second part of the name, or "all" if there is none."""
        return [*self.name.split("_"), ""][1] or "all"


def read_table(path: str | Path) -> Table:
    """Read a sequence table from a CSV, Excel or Parquet file."""
    frame = read_frame(path, wanted=lambda name: bool(_STREAM_COLUMN.fullmatch(name)))
    columns = {name: frame[name].to_numpy(copy=True) for name in frame.select_dtypes("number")}
    if len(columns) == 1:
        found = ", ".join([*frame, *frame.attrs["ignored"]])
        raise InputError(
            f"{path}: no column of numbers is named <stream>.<name>, such as audio.azimuth_deg; "
            f"it has {found}"
        )
    if misspelt := list(filter(_MISSPELT_STREAM_COLUMN.search, frame.attrs["ignored"])):
        message = f"{path}: ignoring {', '.join(misspelt)}, not named <stream>.<name>"
        warnings.warn(message, InputWarning, stacklevel=2)
    columns["time"] = _elapsed(columns["time"]) if frame.attrs["clock"] else columns["time"]
    _check_steps(path, columns["time"], frame.index)
    return Table(Path(path).stem, columns, str(path))


def _elapsed(time: np.ndarray) -> np.ndarray:
    """Times of day and dates count from the first row; a stopwatch's (00:00:04.8) stay."""
    return (time if 0 <= time[0] < 3600 else time - time[0]).round(6)


def _check_steps(path: str | Path, time: np.ndarray, rows: pd.Index) -> None:
    steps = np.diff(time)
    if (steps == 0).any():
        i = int(np.argmax(steps == 0))
        raise InputError(
            f"{place(path, rows[i + 1], 'time')}: {time[i]:.15g} repeats the time of row "
            f"{rows[i]}; a table has one row a step"
        )
    if len(steps) and steps.min() >= 10:
        message = (
            f"{place(path, rows[1], 'time')}: a step of {steps[0]:g} looks like milliseconds, "
            "but is read as seconds"
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def write_table(table: Table, path: str | Path) -> None:
    """Write a table atomically and without loss, as CSV unless the suffix says otherwise."""
    write_frame(pd.DataFrame(table.columns, copy=False), path)


def write_frame(frame: pd.DataFrame, path: str | Path) -> None:
    """Write any frame atomically, in the format that the suffix names: CSV by default."""
    with atomic_path(path) as draft:
        match draft.suffix.lower():
            case ".parquet":
                frame.to_parquet(draft, index=False)
            case ".xlsx":
                frame.to_excel(draft, index=False, engine="openpyxl")
            case suffix:
                delimiter = "\t" if suffix == ".tsv" else ","
                frame.to_csv(draft, index=False, sep=delimiter, lineterminator="\n")
