"""The one reader of every table: CSV and its relatives, Excel and Parquet."""

import re
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dswtorch.angles import wrap_degrees
from dswtorch.data.cells import Column, decimal_marks, parse_numbers, place, tidy
from dswtorch.data.formats import frame_sheet, read_sheet
from dswtorch.data.limits import MAX_MAGNITUDE
from dswtorch.data.times import in_seconds, is_clock, parse_times
from dswtorch.errors import InputError, InputWarning

_DIRECTION = re.compile(r"(^|\.)(azimuth|bearing|elevation)_(deg|rad)$|^heading_(deg|rad)$")
# Columns that place something. Unlike a reliability feature, they cannot be text or infinite.
_MEASUREMENT = re.compile(
    r"(^|\.)(time|range|[xyzuv]|(azimuth|bearing|elevation)_(deg|rad))$"
    r"|^(pseudorange|speed|yaw_rate|latitude|longitude|heading_(deg|rad))$"
)
_FEWEST_TO_JUDGE_UNITS = 10


def read_frame(
    path: str | Path | pd.DataFrame,
    required: Sequence[str] = ("time",),
    text: Collection[str] = (),
    wanted: Callable[[str], bool] = lambda name: True,
    allow_empty: bool = False,
    source: str = "the frame",
) -> pd.DataFrame:
    """Read a table as people save it, or raise an `InputError` with the file, row and column.

    Args:
        required: Columns that must exist. The header is the row that holds the first of them.
        text: Columns of labels, kept as text even where they look like numbers.
        wanted: Tells which further columns to read.
        allow_empty: Accept a header with no rows under it.
        source: What messages call a frame in memory, which is checked as a file is.

    Returns:
        Columns with lower-case names: float64 with NaN for missing, or text if they hold no
        number. Directions (`azimuth_deg`, `bearing_deg`) lie in [-180, 180]. If there is a `time`,
        it is in seconds and rows are sorted by it; times may repeat. The index is each row's
        number in the file. `attrs` has the `ignored` columns, and whether times were `clock` times.
    """
    if isinstance(path, pd.DataFrame):
        cells, rows, delimiter = frame_sheet(path, required[0], source)
    else:
        source, (cells, rows, delimiter) = str(path), read_sheet(path, required[0])
    if absent := [name for name in required if name not in cells]:
        raise InputError(f"{source}: no column '{absent[0]}'; it has {', '.join(cells)}")
    ignored = [name for name in cells if name not in required and not wanted(name)]
    cells = {name: tidy(cells.pop(name)) for name in list(cells) if name not in ignored}
    filled = np.any([column.is_valid().to_numpy() for column in cells.values()], axis=0)
    if not filled.any() and not allow_empty:
        raise InputError(f"{source}: has a header but no rows")
    if not filled.all():
        cells, rows = {name: column.filter(filled) for name, column in cells.items()}, rows[filled]

    marks = decimal_marks((Column(source, *item, rows) for item in cells.items()), delimiter)
    clock = "time" in cells and is_clock(Column(source, "time", cells["time"], rows))
    values = {}
    for name in list(cells):
        column = Column(source, name, cells.pop(name), rows)
        if name == "time" and (timeless := ~column.present).any():
            raise InputError(f"{place(source, rows[timeless][0], name)}: the time is missing")
        if name == "time" and clock:
            values[name] = parse_times(column)
        else:
            numbers = None if name in text else _numbers(column, marks, name in required)
            values[name] = _labels(column) if numbers is None else numbers
    pa.default_memory_pool().release_unused()

    frame = pd.DataFrame(values, index=pd.Index(rows, name="row"), copy=False)
    if "time" in frame and not frame["time"].is_monotonic_increasing:
        frame = frame.sort_values("time", kind="stable")
    for name in filter(_DIRECTION.search, list(frame)):
        frame = _in_degrees(source, frame, name)
    frame.attrs = {"ignored": ignored, "clock": clock}
    return frame


def _labels(column: Column) -> pd.api.extensions.ExtensionArray:
    # A written table has an apostrophe before text that looks like a formula.
    text = pc.replace_substring_regex(column.cells.cast(pa.string()), r"^'([=+\-@])", r"\1")
    return text.to_pandas().array


def _numbers(column: Column, marks: set[str], required: bool) -> np.ndarray | None:
    essential = required or _MEASUREMENT.search(column.name)
    numbers = parse_numbers(column, marks)
    if numbers is None:
        if essential:
            raise column.error(column.present, "is not a number")
        return None
    if column.name == "time" and np.isnan(numbers).any():
        raise column.error(np.isnan(numbers), "is not a time")
    numbers = in_seconds(numbers) if column.name == "time" else numbers
    if (huge := np.abs(numbers) > MAX_MAGNITUDE).any():
        if essential:
            raise column.error(huge, f"is beyond the limit of {MAX_MAGNITUDE:g}")
        # The decibels of silence, for one, are honestly infinite.
        message = str(column.error(huge, "is too large, and counts as missing"))
        warnings.warn(message, InputWarning, stacklevel=3)
        return np.where(huge, np.nan, numbers)
    return numbers


def _in_degrees(source: str, frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Bring a column of directions to degrees in [-180, 180], and question its unit."""
    given = frame[name].dropna()
    in_radians, renamed = name.endswith("_rad"), name[:-3] + "deg"
    if in_radians and renamed in frame:
        return frame.drop(columns=name)
    degrees = np.degrees(given) if in_radians else given
    # An unwrapped angle may pass a full turn, but gets there in small steps.
    if (leaps := (degrees.abs() > 360.01) & ~(degrees.diff().abs() < 180)).any():
        row = leaps.idxmax()
        raise InputError(
            f"{place(source, row, name)}: {given[row]:g} is more than a full turn; "
            "check the unit, and leave the cell empty for a missing value"
        )
    small = degrees.abs().max() <= 2 * np.pi and (given != given.round()).any()
    if small and not in_radians and len(given) >= _FEWEST_TO_JUDGE_UNITS:
        row = given.abs().idxmax()
        message = (
            f"{place(source, row, name)}: the largest angle is {given[row]:g}, which looks like "
            f"radians; if it is, name the column '{name.removesuffix('deg')}rad'"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    # Rounding takes away the error of the subtraction, so that 338.6 reads exactly as -21.4.
    frame[name] = degrees.where(degrees.abs() <= 180, wrap_degrees(degrees).round(12))
    return frame.rename(columns={name: renamed})
