"""`dswtorch track tracker=structure`: one speaker, by a model learned from the input itself."""

import math
from collections.abc import Callable

import pandas as pd
from omegaconf import DictConfig

from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.structure.dynamics import check_mode
from dswtorch.structure.tables import track_tables


def estimator(config: DictConfig) -> Callable[[Table], pd.DataFrame]:
    """What turns a table into the rows of the track's file."""
    if config.checkpoint is not None:
        raise InputError("tracker=structure learns from its input, and takes no checkpoint=")
    settings = config.tracker
    check_mode(settings.mode)

    def estimate(table: Table) -> pd.DataFrame:
        resolution = math.radians(settings.resolution_deg)
        (track,) = track_tables([table], settings.mode, settings.passes, resolution)
        columns = {
            "azimuth_deg": track.azimuth.rad2deg(),
            "azimuth_std_deg": track.azimuth_std.rad2deg(),
            **{f"{stream}.observing": chance for stream, chance in track.observing.items()},
        }
        return pd.DataFrame({"time": table.time} | {k: v.numpy() for k, v in columns.items()})

    return estimate
