"""A tracker's result as the rows of a file."""

import math
import warnings

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.data.batch import Layout, is_angle
from dswtorch.data.table import Table
from dswtorch.errors import InputWarning
from dswtorch.filters.gaussian import Track
from dswtorch.models.motion import Motion

NO_IDEA_DEG = 180 / math.sqrt(3)  # the standard deviation of a direction that could be any


def as_frame(track: Track, layout: Layout, table: Table, motion: Motion) -> pd.DataFrame:
    """`time`, the estimate, its standard deviation and `<stream>.weight`, a row for each step."""
    informed = np.logical_or.accumulate(_measured(layout, table))
    if not informed.any():
        message = f"{table.source or table.name}: nothing was measured, so the track says nothing"
        warnings.warn(message, InputWarning, stacklevel=2)
    estimates, spreads = {}, {}
    means = _from_the_first_fix(track.mean[0], motion.dims) if layout.is_log else track.mean[0]
    places = {name: index for index, name in enumerate(layout.target)}
    for name, index in (places | getattr(motion, "reported", {})).items():
        mean = means[:, index].double()
        spread = track.covariance[0, :, index, index].double().sqrt().numpy()
        if is_angle(name):
            estimates[name] = wrap(mean).rad2deg().numpy()
            degrees = np.degrees(spread).clip(max=NO_IDEA_DEG)
            spreads[f"{name.removesuffix('_deg')}_std_deg"] = np.where(
                informed, degrees, NO_IDEA_DEG
            )
        else:
            estimates[name], spreads[f"{name}_std"] = mean.numpy(), spread
    if table.origin and {"x", "y"} <= estimates.keys():
        import pymap3d

        north, east, _ = pymap3d.enu2geodetic(estimates["x"], estimates["y"], 0, *table.origin)
        spreads |= {"latitude": north, "longitude": east}
    weights = zip(layout.streams, track.weights[0].double().numpy().T, strict=True)
    columns = estimates | spreads | {f"{stream}.weight": weight for stream, weight in weights}
    return pd.DataFrame({"time": table.time} | columns, copy=False)


def _from_the_first_fix(means: Tensor, dims: int) -> Tensor:
    """`means` (T, Dx) with the first fix in the rows before it, as the origin may be far away."""
    found = (means[:, :dims] != 0).any(-1)
    return means[torch.arange(len(means)).clamp_min(found.int().argmax())]


def _measured(layout: Layout, table: Table) -> np.ndarray:
    """(T,): whether any stream measured anything."""
    measured = np.zeros(len(table), dtype=bool)
    for stream, names in layout.measurement.items():
        if (values := table.column(f"{stream}.{names[0]}")) is not None:
            there = np.flatnonzero(np.isfinite(values))
            measured[table.sets[stream].step[there] if stream in table.sets else there] = True
    return measured
