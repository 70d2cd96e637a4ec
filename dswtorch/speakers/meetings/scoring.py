"""Scoring a tracks table against a folder of truth.

truth.csv           time, person, x, y, z (metres)
truth_pixels.csv    time, camera, person, u, v: the mouths in view
rig.yaml            gives the centre about which azimuths are taken
azimuths.csv        says who is heard when
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dswtorch.data.reading import read_frame
from dswtorch.errors import InputError
from dswtorch.multitarget.metrics import Distance, Frame, arc_degrees, euclidean, summarise
from dswtorch.speakers.meetings.folder import read_geometry
from dswtorch.speakers.meetings.tracks import read_tracks

# A track matches a person within these.
PIXEL_LIMIT = 15.0
METRE_LIMIT = 0.5  # horizontally, as in Gehrig et al. (2006)
DEGREE_LIMIT = 10.0


def score_tracks(
    tracks: pd.DataFrame | str | Path, truth: str | Path
) -> dict[str, dict[str, float]]:
    """Scores for each space that both the tracks and the `truth` folder have.

    The spaces are `<camera>_px`, `position_m` and `azimuth_deg`, named with the unit of their
    MOTP, OSPA and OMAT. Only the truth's times count. A score that is not defined is NaN.
    """
    source = "the tracks" if isinstance(tracks, pd.DataFrame) else str(tracks)
    tracks = tracks if isinstance(tracks, pd.DataFrame) else read_tracks(tracks)
    folder = Path(truth)
    places = _read_truth(folder / "truth.csv", ("person", "x", "y"))
    pixels = _read_truth(folder / "truth_pixels.csv", ("camera", "person", "u", "v"))
    times = np.union1d(places["time"], pixels["time"]).astype(float)
    if len(times) == 0:
        raise InputError(f"{folder}: has no rows of truth.csv or truth_pixels.csv")
    if len(tracks) and (tracks["time"].min() > times[-1] or tracks["time"].max() < times[0]):
        raise InputError(
            f"{source}: the clocks do not overlap: the tracks run from {tracks['time'].min():g} to "
            f"{tracks['time'].max():g} s, and the truth from {times[0]:g} to {times[-1]:g} s"
        )
    tracks, scores = resample(tracks, times), {}

    for camera, seen in pixels.groupby("camera"):
        columns = {f"{camera}.u".lower(): "u", f"{camera}.v".lower(): "v"}
        named = tracks.rename(columns=str.lower)
        if columns.keys() <= set(named):
            frames = pair_frames(seen, named.rename(columns=columns), ["u", "v"], times)
            scores[f"{camera}_px"] = summarise(frames, PIXEL_LIMIT)
    if len(places):
        scores |= _score_places(tracks, places, folder)
    if not scores:
        raise InputError(f"{source}: has no column that the truth in {folder} can score")
    return {space: found | {"tracks": tracks["track"].nunique()} for space, found in scores.items()}


def resample(tracks: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
    """The rows of the tracks' nearest step at each of `times` (T,), if within half a step."""
    steps = np.unique(tracks["time"])
    if len(steps) == 0:
        return tracks
    reach = np.median(np.diff(steps if len(steps) > 1 else [*times, times[-1]])) / 2 + 1e-6
    step = steps[nearest(steps, times)]
    asked = pd.DataFrame({"time": times, "step": step})[np.abs(step - times) <= reach]
    return asked.merge(tracks.rename(columns={"time": "step"}), on="step").drop(columns="step")


def nearest(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each of `times` (N,), the index (N,) of the nearest entry of the sorted `grid`."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)


def pair_frames(
    truth: pd.DataFrame,
    tracks: pd.DataFrame,
    columns: Sequence[str],
    times: np.ndarray,
    distance: Distance = euclidean,
) -> list[Frame]:
    """One `Frame` for each of `times`, from the rows at that time whose `columns` are filled."""
    people = _by_time(truth, "person", columns, times)
    found = _by_time(tracks, "track", columns, times)
    return [
        Frame(who, which, distance(true, estimated))
        for (who, true), (which, estimated) in zip(people, found, strict=True)
    ]


def heard_error(frames: Sequence[Frame], heard: Sequence[Frame]) -> dict[str, float]:
    """Heard people with no track near, plus tracks with nobody near, over the heard people.

    `heard` pairs the same people with the measured azimuths: one that is near makes them heard.
    """
    errors = count = 0
    for frame, measured in zip(frames, heard, strict=True):
        audible, close = (
            (measured.distances <= DEGREE_LIMIT).any(1),
            frame.distances <= DEGREE_LIMIT,
        )
        errors += (audible & ~close.any(1)).sum() + (~close.any(0)).sum()
        count += audible.sum()
    return {"heard_error": float(errors / count) if count else float("nan"), "heard": int(count)}


def _score_places(
    tracks: pd.DataFrame, places: pd.DataFrame, folder: Path
) -> dict[str, dict[str, float]]:
    times, scores = np.unique(places["time"]), {}
    if {"x", "y"} <= set(tracks):
        frames = pair_frames(places, tracks, ["x", "y"], times)
        scores["position_m"] = summarise(frames, METRE_LIMIT)
    rig = read_geometry(folder)
    if len(rig.microphones) or rig.cameras:
        points = places[["x", "y"]].assign(z=0.0).to_numpy()
        places = places.assign(azimuth_deg=np.degrees(rig.azimuth(points)))
        frames = pair_frames(places, tracks, ["azimuth_deg"], times, arc_degrees)
        scores["azimuth_deg"] = summarise(frames, DEGREE_LIMIT)
        if (folder / "azimuths.csv").exists() and len(times) > 1:
            rows = read_frame(folder / "azimuths.csv", ("time", "azimuth_deg"), allow_empty=True)
            frame_time = times[nearest(times, rows["time"].to_numpy())]
            within = (rows["time"] - frame_time).abs() <= np.median(np.diff(times)) / 2
            rows = rows.assign(time=frame_time, track=0)[within]
            heard = pair_frames(places, rows, ["azimuth_deg"], times, arc_degrees)
            scores["azimuth_deg"] |= heard_error(frames, heard)
    return scores


def _read_truth(path: Path, columns: tuple[str, ...]) -> pd.DataFrame:
    if not path.exists():
        return pd.DataFrame(columns=["time", *columns])
    return read_frame(path, ("time", *columns), text=("camera", "person"), allow_empty=True)


def _by_time(
    table: pd.DataFrame, label: str, columns: Sequence[str], times: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    table = table.dropna(subset=list(columns)).sort_values("time", kind="stable")
    labels, values = pd.factorize(table[label])[0], table[list(columns)].to_numpy(float)
    starts, ends = (table["time"].searchsorted(times, side) for side in ("left", "right"))
    for start, end in zip(starts, ends, strict=True):
        yield labels[start:end], values[start:end]
