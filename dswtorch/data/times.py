"""Clock times and dates as seconds."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dswtorch.data.cells import Column

DAY = 86_400
_SINCE_1970 = (6.3e8, 4.2e9)  # the seconds of 1990 and of 2103
_ISO = r"^\d{4}-\d\d-\d\d([Tt ]|$)"
_ZONE = r"[Tt ].*([Zz]|UTC|[+-]\d\d(:?\d\d)?)$"
_CLOCK = (
    r"^(?:(?P<date>\d+[./-]\d+[./-]\d+),? +)?(?:(?P<hours>\d{1,4}):)?(?P<minutes>[0-5]?\d):"
    r"(?P<seconds>[0-5]\d(?:\.\d+)?) ?(?P<half>[AP]M)?$"
)


def is_clock(column: Column) -> bool:
    """Whether most of the column is written as clock times or dates, not as seconds."""
    if column.cells.type != pa.string():
        return False
    return bool(column.matches(rf"\d:\d|{_ISO}").sum() > column.present.sum() / 2)


def parse_times(column: Column) -> np.ndarray:
    """Seconds since midnight for clock times, and since 1970 (UTC) for ISO 8601 dates."""
    cells = pc.replace_substring_regex(pc.ascii_upper(column.cells), r"(:\d\d),(\d)", r"\1.\2")
    column = column._replace(cells=cells)
    return _from_iso(column) if column.matches(_ISO).any() else _from_clock(column)


def in_seconds(times: np.ndarray) -> np.ndarray:
    """Times since 1970 in milli-, micro- or nanoseconds as seconds. Others stay as they are."""
    middle = np.median(times) if len(times) else 0
    for per_second in (1e3, 1e6, 1e9):
        if _SINCE_1970[0] < middle / per_second < _SINCE_1970[1]:
            return np.round(times * (1e6 / per_second)) / 1e6
    return times


def _from_iso(column: Column) -> np.ndarray:
    zoned = column.matches(_ZONE)
    text = pc.replace_substring_regex(column.cells, " ?UTC$", "Z").to_pandas()
    stamps = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if (wrong := column.present & (stamps.isna().to_numpy() | ~column.matches(_ISO))).any():
        raise column.error(wrong, "is not an ISO 8601 time, as others in the column are")
    if zoned.any() and (unzoned := column.present & ~zoned).any():
        raise column.error(unzoned, "has no time zone, but others in the column have")
    return stamps.dt.tz_localize(None).to_numpy("datetime64[us]").astype(np.int64) / 1e6


def _from_clock(column: Column) -> np.ndarray:
    if (wrong := column.present & ~column.matches(_CLOCK)).any():
        raise column.error(wrong, "is not a time like 13:05:59.25, as others in the column are")
    parts = pc.extract_regex(column.cells, _CLOCK)

    def text(name: str) -> pa.ChunkedArray:
        return pc.struct_field(parts, name)

    def number(name: str) -> np.ndarray:
        return pc.utf8_lpad(text(name), 1, "0").cast(pa.float64()).to_numpy()

    if (other_day := pc.not_equal(text("date"), text("date")[0]).to_numpy()).any():
        raise column.error(other_day, "has an ambiguous date; write dates as 2024-01-31")
    short = pc.equal(text("hours"), "").to_numpy()
    if short.any() and not column.matches(r":\d\d\.\d").any():
        raise column.error(short, "may be hours or minutes; write hours:minutes:seconds")
    hours = np.where(column.matches("M$"), number("hours") % 12, number("hours"))
    seconds = 3600 * (hours + 12 * column.matches("PM$")) + 60 * number("minutes")
    return across_midnight(seconds + number("seconds"))


def across_midnight(seconds: np.ndarray) -> np.ndarray:
    """A recording with a gap of most of a day is one that ran past midnight."""
    ordered = np.sort(seconds)
    gaps = np.diff(ordered)
    if ordered[-1] >= DAY or not (gaps > DAY / 2).any():
        return seconds
    return np.where(seconds <= ordered[gaps.argmax()], seconds + DAY, seconds)
