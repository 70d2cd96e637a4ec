"""Ground truth from a file of its own, brought to the times of a sequence table."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dswtorch.data.cells import place
from dswtorch.data.reading import read_frame
from dswtorch.data.table import Table
from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.geometry.rig import Rig

_LONGEST_GAP = 2.0  # seconds that are bridged, unless the labels are always further apart


class Truth(NamedTuple):
    times: np.ndarray  # (K,)
    azimuths: np.ndarray  # (K,) radians
    source: str


def read_truth(path: str | Path, rig: Rig, person: str | None = None) -> Truth:
    """Read `time` and `azimuth_deg`, or `x` and `y` in the rig's axes.

    Of several people it takes `person`, by default the first in the file.
    """
    frame = read_frame(path, text=("person",))
    frame = frame.rename(columns=lambda name: name.removeprefix("truth."))
    if "person" in frame:
        people = list(frame["person"].sort_index().dropna().unique())
        if person is not None and person not in people:
            raise InputError(f"{path}: has no person {person}; it has {', '.join(people)}")
        frame = frame[frame["person"] == (person or people[0])] if people else frame
    elif person is not None:
        raise InputError(f"{path}: has no column 'person' in which to find {person}")
    if "azimuth_deg" in frame:
        azimuths = np.radians(frame["azimuth_deg"].to_numpy())
    elif "x" in frame and "y" in frame:
        azimuths = rig.azimuth(np.column_stack([frame["x"], frame["y"], np.zeros(len(frame))]))
    else:
        raise InputError(f"{path}: needs a column 'azimuth_deg', or 'x' and 'y'")
    if (repeated := frame["time"].duplicated()).any():
        where = place(path, repeated.idxmax(), "time")
        raise InputError(f"{where}: the time repeats; tell people apart in a column 'person'")
    known = np.isfinite(azimuths)
    if not known.any():
        raise InputError(f"{path}: every azimuth is missing")
    return Truth(frame["time"].to_numpy()[known], azimuths[known], str(path))


def with_truth(table: Table, truth: Truth) -> Table:
    """`table` with `truth.azimuth_deg`, which is missing beyond the labels and in long gaps."""
    times, slack = table.time, 1e-3
    longest = max(_LONGEST_GAP, 2 * np.median(np.diff(truth.times))) if len(truth.times) > 1 else 0
    fences = np.concatenate([[-np.inf], truth.times, [np.inf]])
    before = fences[np.searchsorted(fences, times + slack) - 1]
    after = fences[np.searchsorted(fences, times - slack)]
    covered = after - before <= longest
    if not covered.any():
        raise InputError(
            f"{truth.source}: its times ({truth.times[0]:g} to {truth.times[-1]:g} s) miss the "
            f"recording's ({times[0]:g} to {times[-1]:g} s)"
        )
    if covered.mean() < 0.5:
        message = f"{truth.source}: covers only {covered.mean():.0%} of the recording"
        warnings.warn(message, InputWarning, stacklevel=2)
    unwrapped = np.interp(times, truth.times, np.unwrap(truth.azimuths))
    degrees = np.angle(np.exp(1j * unwrapped), deg=True).round(4)
    first = {"time": times, "truth.azimuth_deg": np.where(covered, degrees, np.nan)}
    return replace(table, columns=first | table.columns)
