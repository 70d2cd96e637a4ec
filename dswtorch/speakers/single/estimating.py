"""Choosing the tracker of one target that a request names."""

import math
from collections.abc import Callable

import pandas as pd

from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.speakers.request import Request
from dswtorch.speakers.single.streams import check_audiovisual, with_unrecorded_stream
from dswtorch.tracking.checkpoint import load
from dswtorch.tracking.tracker import Tracker
from dswtorch.tracking.untrained import for_command

Estimator = Callable[[Table], pd.DataFrame]


def estimator(request: Request) -> Estimator:
    """What turns a table into the rows of the track's file. A checkpoint is checked at once."""
    if request["tracker"]["name"] == "structure":
        return _by_structure(request)
    choose, recorded = tracker_choice(request), request["input"] is None

    def estimate(table: Table) -> pd.DataFrame:
        tracker = choose(table)
        table = with_unrecorded_stream(table, tracker) if recorded else table
        return tracker.track_frame(table, request["tracker"]["smooth"])

    return estimate


def tracker_choice(request: Request) -> Callable[[Table], Tracker]:
    """What gives the tracker for a table's columns."""
    checkpoint, settings = request["checkpoint"], request["tracker"]
    if settings["name"] == "adaptive" and checkpoint is None:
        return lambda table: for_command(table, settings["model"], None)
    is_held = isinstance(checkpoint, Tracker)
    trained = checkpoint if is_held else load(checkpoint, trust_code=request["trust_code"])
    if request["input"] is None:
        check_audiovisual(trained, "the tracker" if is_held else checkpoint)
    if settings["name"] == "adaptive":
        return lambda table: for_command(table, settings["model"], trained)
    return lambda table: trained


def _by_structure(request: Request) -> Estimator:
    from dswtorch.structure.dynamics import check_mode
    from dswtorch.structure.tables import track_tables

    if request["checkpoint"] is not None:
        raise InputError("tracker=structure learns from its input, and takes no checkpoint=")
    settings = request["tracker"]
    check_mode(settings["mode"])

    def estimate(table: Table) -> pd.DataFrame:
        resolution = math.radians(settings["resolution_deg"])
        (track,) = track_tables([table], settings["mode"], settings["passes"], resolution)
        columns = {
            "azimuth_deg": track.azimuth.rad2deg(),
            "azimuth_std_deg": track.azimuth_std.rad2deg(),
            **{f"{stream}.observing": chance for stream, chance in track.observing.items()},
        }
        return pd.DataFrame({"time": table.time} | {k: v.numpy() for k, v in columns.items()})

    return estimate
