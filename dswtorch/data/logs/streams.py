"""The log folder: one sequence, with a file for each stream."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from dswtorch.data.folders import Content, content_of, table_files
from dswtorch.data.headers import column_name
from dswtorch.data.limits import MAX_STREAMS, check_limit
from dswtorch.data.logs.merging import MEMBER_NAMES
from dswtorch.data.reading import read_frame
from dswtorch.data.times import DAY, across_midnight
from dswtorch.errors import InputError, InputWarning

LABELS = (*MEMBER_NAMES, "system", "stream")
"""Columns that are text, even where some of their cells look like numbers."""

_OWN_UNIT = re.compile(r"_?[(\[](m|m/s|rad/s|db|db-?hz)[)\]]$")


def read_log(folder: Path) -> dict[str, pd.DataFrame]:
    """Each stream's rows, on one clock."""
    files = table_files(folder, "stream")
    check_limit(folder, len(files) - 1, MAX_STREAMS, "streams")
    tracks = [file for file in files if content_of(file) is Content.TRACK]
    for file in tracks:
        warnings.warn(f"{file}: ignored, as it is a track", InputWarning, stacklevel=3)
    return read_streams(str(folder), {file.stem: file for file in files if file not in tracks})


def read_streams(source: str, files: Mapping[str, Path | pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Each stream's rows, from its file or its frame."""
    streams: dict[str, pd.DataFrame] = {}
    for given, file in files.items():
        if (stream := stream_name(given)) in streams:
            raise InputError(f"{source}: two streams are both '{stream}'; rename one")
        rows = read_frame(file, text=LABELS, allow_empty=True, source=f"{source}, {given}")
        names = [_OWN_UNIT.sub("", name.removeprefix(f"{stream}.")) for name in rows]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{source}, {given}: two columns are both '{twice}'; remove one")
        streams[stream] = rows.set_axis(names, axis=1)
    return _past_midnight(streams)


def stream_name(text: str) -> str:
    """As in a header, but with no dot, which there ends the stream's name."""
    return column_name(text).strip(".").replace(".", "_")


def _past_midnight(streams: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Times of day, where a stream may begin after the midnight that another runs through."""
    times = [rows["time"].to_numpy() for rows in streams.values() if len(rows)]
    clocks = all(rows.attrs["clock"] for rows in streams.values() if len(rows))
    if not times or not clocks or max(own[-1] for own in times) >= 2 * DAY:
        return streams
    starts = np.array([own[0] for own in times])
    late = starts[across_midnight(starts) > starts]
    return {
        name: rows.assign(time=rows["time"] + DAY * (len(rows) and rows["time"].iloc[0] in late))
        for name, rows in streams.items()
    }
