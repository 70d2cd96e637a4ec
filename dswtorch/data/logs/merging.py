"""Streams that each have their own times, merged into the steps of one table."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from dswtorch.angles import wrap_degrees
from dswtorch.data.limits import MAX_STREAMS, check_limit, check_shape
from dswtorch.data.sets import Members
from dswtorch.errors import InputError

TRUTH = "truth"
MEMBER_NAMES = (
    "satellite",
    "sat",
    "sv",
    "svid",
    "prn",
    "landmark",
    "anchor",
    "beacon",
    "marker",
    "id",
)

# The truth is interpolated between rows no further apart than so many of its usual steps,
_TRUTH_GAP_STEPS = 1.6
_TRUTH_GAP_SECONDS = 2.0  # and than this. A lone row goes to a step that is as near as
_TRUTH_REACH_SECONDS = 0.05
_GEODETIC = (("latitude", "lat"), ("longitude", "lon", "lng"), ("altitude", "alt", "height"))

Origin = tuple[float, float, float]


class Merged(NamedTuple):
    columns: dict[str, np.ndarray]
    sets: dict[str, Members]
    origin: Origin | None


def merge(source: str, streams: Mapping[str, pd.DataFrame], own_truth_steps: bool) -> Merged:
    """A step for every time of any stream. No measurement is moved or resampled.

    Args:
        streams: Each has a sorted `time`, and columns named without the stream.
        own_truth_steps: Let the truth's times be steps too. Otherwise it is interpolated, and the
            track is the same with and without it.
    """
    check_limit(source, len(streams.keys() - {TRUTH}), MAX_STREAMS, "streams")
    streams = {
        name: rows.assign(time=_to_microseconds(rows["time"].to_numpy()))
        for name, rows in streams.items()
        if len(rows)
    }
    if not streams.keys() - {TRUTH}:
        raise InputError(f"{source}: holds no stream with any rows")
    _check_one_clock(source, streams)
    streams, origin = _in_metres(source, streams)
    stepping = [rows["time"] for name, rows in streams.items() if own_truth_steps or name != TRUTH]
    time = np.unique(np.concatenate(stepping))
    check_shape(source, len(time), sum(rows.shape[1] - 1 for rows in streams.values()))

    columns, sets = {"time": time}, {}
    for stream, rows in streams.items():
        key = None if stream == TRUTH else _member_column(stream, rows)
        single = None if key else _one_row_a_time(rows)
        if single is None and stream == TRUTH:
            again = rows["time"][rows["time"].duplicated()].iloc[0]
            raise InputError(f"{source}: the truth has different rows at time {again:.15g}")
        if single is None:
            sets[stream] = _members(rows, time, key)
            continue
        at = single.index.to_numpy()
        for name in single:
            values = single[name].to_numpy()
            if stream == TRUTH and not own_truth_steps:
                columns[f"{stream}.{name}"] = _truth_at(time, at, values, name.endswith("_deg"))
            else:
                columns[f"{stream}.{name}"] = np.full(len(time), np.nan)
                columns[f"{stream}.{name}"][np.searchsorted(time, at)] = values
    return Merged(columns, sets, origin)


def split_wide(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The streams of a frame with columns `<stream>.<name>`."""
    names: dict[str, dict[str, str]] = {}
    for column in frame:
        stream, dot, name = column.partition(".")
        if dot:
            names.setdefault(stream, {"time": "time"})[column] = name
    return {
        stream: frame[list(own)].rename(columns=own)
        for stream, own in names.items()
        if list(own.values()).count("time") == 1
    }


def _to_microseconds(time: np.ndarray) -> np.ndarray:
    """So that one instant, written in two ways, is one step."""
    return np.round(time * 1e6) / 1e6


def _check_one_clock(source: str, streams: Mapping[str, pd.DataFrame]) -> None:
    """A stream that lies further from another than both last has its own clock or unit."""
    spans = {name: rows["time"].iloc[[0, -1]].to_numpy() for name, rows in streams.items()}
    longest = max(spans, key=lambda name: np.ptp(spans[name]))
    start, stop = spans[longest]
    for name, (first, last) in spans.items():
        if max(first - stop, start - last) > max(stop - start, 60):
            raise InputError(
                f"{source}: the times of {name} run from {first:.15g} to {last:.15g} s, but those "
                f"of {longest} from {start:.15g} to {stop:.15g} s; the streams need one clock"
            )


def _in_metres(
    source: str, streams: dict[str, pd.DataFrame]
) -> tuple[dict[str, pd.DataFrame], Origin | None]:
    """Latitude and longitude as x east, y north and z up of the earliest fix."""
    fixes = {}
    for stream, rows in streams.items():
        spelled = {re.sub("_deg$", "", name): name for name in rows.select_dtypes("number")}
        names = [next((spelled[n] for n in own if n in spelled), None) for own in _GEODETIC]
        if names[0] and names[1] and "x" not in rows and rows[names[:2]].notna().all(axis=1).any():
            fixes[stream] = names
    if not fixes:
        return streams, None
    import pymap3d

    def first_fix(stream: str) -> tuple[bool, float, float, float]:
        row = streams[stream].dropna(subset=fixes[stream][:2]).iloc[0]
        return stream == TRUTH, row["time"], row[fixes[stream][0]], row[fixes[stream][1]]

    origin = (*map(float, min(map(first_fix, fixes))[2:]), 0.0)
    for stream, (north, east, up) in fixes.items():
        rows = streams[stream]
        if (wrong := (rows[north].abs() > 90) | (rows[east].abs() > 360)).any():
            raise InputError(
                f"{source}: {stream} has the latitude {rows[north][wrong].iloc[0]:g} and the "
                f"longitude {rows[east][wrong].iloc[0]:g}; give them in decimal degrees"
            )
        # On the ellipsoid, so that a poor or missing altitude does not move the fix sideways.
        x, y, _ = pymap3d.geodetic2enu(rows[north].to_numpy(), rows[east].to_numpy(), 0, *origin)
        place = {"x": x, "y": y} | ({"z": rows[up]} if up else {})
        streams[stream] = rows.drop(columns=[name for name in (north, east, up) if name])
        streams[stream] = streams[stream].assign(**place)
    return streams, (origin[0], origin[1], origin[2])


def _member_column(stream: str, rows: pd.DataFrame) -> str | None:
    """The column that says which satellite or landmark a row is of."""
    named = (*MEMBER_NAMES, stream.removesuffix("s"))
    for name in rows:
        numbered = name.removesuffix("_id") in MEMBER_NAMES or name == f"{named[-1]}_id"
        is_text = not pd.api.types.is_numeric_dtype(rows[name])
        if (numbered or (name in named and is_text)) and rows[name].notna().any():
            # A column `id` that never repeats only counts the rows.
            return name if name != "id" or rows[name].dropna().duplicated().any() else None
    if rows["time"].duplicated().any():
        for name in rows.select_dtypes(exclude="number"):
            if not rows.duplicated(["time", name]).any():
                return str(name)
    return None


def _one_row_a_time(rows: pd.DataFrame) -> pd.DataFrame | None:
    """The numbers, indexed by time. None if rows of one time disagree, and so are a set."""
    numbers = rows.select_dtypes("number").set_index("time")
    if numbers.index.is_unique:
        return numbers
    by_time = numbers.groupby(level=0)
    least = by_time.min()
    return None if (least < by_time.max()).any(axis=None) else least


def _members(rows: pd.DataFrame, time: np.ndarray, key: str | None) -> Members:
    numbers = [name for name in rows.select_dtypes("number") if name not in ("time", key)]
    rows = rows.dropna(subset=numbers, how="all")
    if key is None or rows.duplicated(["time", key]).any():
        rows = rows.drop_duplicates()  # a row that was logged twice is one measurement
    labels = {name: pd.Categorical(rows[name]) for name in rows if name not in ("time", *numbers)}
    if key:  # 7 and 7.0 are one landmark
        labels[key] = pd.Categorical(
            labels[key].map(lambda x: re.sub(r"\.0+$", "", str(x)), na_action="ignore")
        )
    columns = {name: rows[name].to_numpy(np.float64) for name in numbers}
    return Members(np.searchsorted(time, rows["time"]), columns, labels, key)


def _truth_at(steps: np.ndarray, time: np.ndarray, values: np.ndarray, angle: bool) -> np.ndarray:
    """The truth's `values` at its own `time`, brought to the `steps`. NaN in its gaps."""
    time, values = time[~np.isnan(values)], values[~np.isnan(values)]
    if not len(time):
        return np.full(len(steps), np.nan)
    after = np.searchsorted(time, steps).clip(max=len(time) - 1)
    before = (np.searchsorted(time, steps, "right") - 1).clip(min=0)
    usual = np.median(np.diff(time)) if len(time) > 1 else 0
    widest = min(max(_TRUTH_GAP_STEPS * usual, 5 * _TRUTH_REACH_SECONDS), _TRUTH_GAP_SECONDS)
    inside = (time[before] <= steps) & (steps <= time[after])
    known = inside & (time[after] - time[before] <= widest)
    found = np.interp(steps, time, np.unwrap(values, period=360) if angle else values)
    found = np.where(time[after] == steps, values[after], wrap_degrees(found) if angle else found)
    found[~known] = np.nan

    nearest = np.interp(time, steps, np.arange(len(steps))).round().astype(int)
    lone = ~known[nearest] & (np.abs(steps[nearest] - time) <= _TRUTH_REACH_SECONDS)
    found[nearest[lone]] = values[lone]
    return found
