"""Reading a scene from a folder.

    rig.yaml, cameras.json       the geometry
    azimuths.csv                 time, azimuth_deg[, score]; or else the sound, as *.wav
    faces_<camera>.csv           time, left, top, right, bottom[, score]
    <camera>.mp4 (.avi, ...)     searched for faces if there are no boxes

No other file is opened, so the truth may lie beside these.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dswtorch.data.cells import place
from dswtorch.data.reading import read_frame
from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.geometry.calibration import read_cameras
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig, read_rig
from dswtorch.speakers.media.frames import Video
from dswtorch.speakers.media.recording import (
    VIDEO_SUFFIXES,
    files_in,
    open_recording,
    sound_files,
)
from dswtorch.speakers.meetings.recording import Detectors, hear, watch
from dswtorch.speakers.meetings.scene import AUDIO_STEP, MAX_STEPS, Directions, Scene, View

_CORNERS = ("left", "top", "right", "bottom")


def read_geometry(folder: Path, rig: Rig | None = None) -> Rig:
    """The folder's microphones and cameras. A given `rig` takes the place of `rig.yaml`."""
    if rig is None:
        path = folder / "rig.yaml"
        rig = read_rig(path) if path.exists() else Rig(source=str(path))
    if (folder / "cameras.json").exists():
        rig = replace(rig, cameras=rig.cameras | read_cameras(folder / "cameras.json"))
    return rig


def read_scene(
    folder: str | Path, rig: Rig | None = None, detectors: Detectors | None = None
) -> Scene:
    """The scene in `folder`. Sound and videos are measured unless a table has done that."""
    folder, detectors = Path(folder), detectors or Detectors()
    if not folder.is_dir():
        cause = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder}: {cause}; several speakers are tracked from a folder")
    rig = read_geometry(folder, rig)
    azimuths, channels = folder / "azimuths.csv", sound_files(folder)
    sound = open_recording(channels, None, rig).sound if channels else None
    scene = Scene(rig, views=_views(folder, rig, detectors), sound=sound, source=str(folder))
    if not azimuths.exists():
        if sound is None and not scene.views:
            raise InputError(f"{folder}: has no azimuths.csv, faces_<camera>.csv, sound or video")
        return hear(scene, detectors)
    if scene.views and not len(rig.microphones):
        raise InputError(f"{rig.source}: must list the `microphones` that heard {azimuths.name}")
    rows = _complete_rows(azimuths, ("azimuth_deg",))
    azimuth = np.radians(rows["azimuth_deg"].to_numpy())
    heard = Directions(scene.centre, rows["time"].to_numpy(), azimuth, _scores(rows))
    return replace(scene, directions={"audio": heard})


def _views(folder: Path, rig: Rig, detectors: Detectors) -> dict[str, View]:
    tables = {path.stem.removeprefix("faces_"): path for path in folder.glob("faces_*.csv")}
    videos = {path.stem: path for path in files_in(folder, VIDEO_SUFFIXES)}
    if len(rig.cameras) == len(videos) == 1:
        videos = dict(zip(rig.cameras, videos.values(), strict=True))
    if unknown := sorted(tables.keys() - rig.cameras.keys()):
        raise InputError(
            f"{tables[unknown[0]]}: neither cameras.json nor rig.yaml has a camera '{unknown[0]}'"
        )
    for name in sorted(videos.keys() - rig.cameras.keys()):
        message = f"{videos[name]}: is left out, since no camera is named '{name}'"
        warnings.warn(message, InputWarning, stacklevel=3)
    views = {}
    for name, camera in rig.cameras.items():
        if name in tables:
            views[name] = _read_boxes(tables[name], camera, videos.get(name))
        elif name in videos:
            video = Video(videos[name], camera.start_time)
            views[name] = watch(video, video.fit(camera), detectors)
    return views


def _read_boxes(path: Path, camera: Camera, film: Path | None) -> View:
    video = None if film is None else Video(film, camera.start_time)
    rows = _complete_rows(path, _CORNERS)
    time, boxes = rows["time"].to_numpy(), rows[list(_CORNERS)].to_numpy()
    if video is not None:  # a table's boxes are in the stored pixels
        camera, boxes = video.fit(camera), boxes * np.tile(video.stretch, 2)
    for wrong, cause in (
        (boxes[:, 2] <= boxes[:, 0], "is not beyond `left`; give corners, not a width"),
        (boxes[:, 3] <= boxes[:, 1], "has a `bottom` that is not below `top`; give corners"),
        (
            (boxes[:, :2] > camera.size).any(1) | (boxes[:, 2:] < 0).any(1),
            "puts the box outside the calibrated {}x{} picture".format(*camera.size),
        ),
    ):
        if wrong.any():
            raise InputError(f"{place(str(path), rows.index[wrong][0], 'right')}: {cause}")
    if len(boxes) and boxes.max() <= 1.5:
        raise InputError(f"{path}: the boxes look like shares of the picture; give pixels")
    return View(camera, _frame_times(time, camera, path), time, boxes, _scores(rows), video)


def _frame_times(time: np.ndarray, camera: Camera, path: Path) -> np.ndarray:
    """Every frame from the first box to the last: a table has no row for an empty picture."""
    if len(time) == 0:
        return time
    gaps = np.diff(np.unique(time))
    step = 1 / camera.fps if camera.fps else np.median(gaps) if len(gaps) else AUDIO_STEP
    count = round((time[-1] - time[0]) / step)
    if count > MAX_STEPS:
        raise InputError(f"{path}: the times run from {time[0]:g} to {time[-1]:g}; give seconds")
    return np.linspace(time[0], time[-1], count + 1)


def _complete_rows(path: Path, columns: tuple[str, ...]) -> pd.DataFrame:
    """The rows that hold a measurement, in an order that does not depend on the file's."""
    required = ["time", *columns]
    rows = read_frame(path, required, wanted=lambda name: name == "score", allow_empty=True)
    rows = rows.dropna(subset=list(columns), how="all")
    for name in columns:
        if rows[name].isna().any():
            raise InputError(f"{place(str(path), rows[name].isna().idxmax(), name)}: is empty")
    return rows.sort_values(required).drop_duplicates(required)


def _scores(rows: pd.DataFrame) -> np.ndarray:
    if "score" in rows and pd.api.types.is_float_dtype(rows["score"]):
        return rows["score"].to_numpy()
    return np.full(len(rows), np.nan)
