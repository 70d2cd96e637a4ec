"""Fitting a recording's streams to those that a tracker reads."""

from dataclasses import replace

import numpy as np

from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.tracking.tracker import Tracker


def check_audiovisual(tracker: Tracker, source: str) -> None:
    """Refuse a tracker that cannot use what the front end measures."""
    if not {"audio.azimuth_deg", "video.azimuth_deg"} & set(tracker.layout.measured_columns):
        raise InputError(
            f"{source}: reads {', '.join(tracker.layout.measured_columns)}, but a recording "
            "gives audio.azimuth_deg and video.azimuth_deg"
        )


def with_unrecorded_stream(table: Table, tracker: Tracker) -> Table:
    """Empty columns for the sound or the video that was left out, which needs no warning."""
    unrecorded = {"audio", "video"} - set(table.streams)
    names = (*tracker.layout.measured_columns, *tracker.layout.features)
    empty = {name: table.time * np.nan for name in names if name.partition(".")[0] in unrecorded}
    return replace(table, columns=table.columns | empty)
