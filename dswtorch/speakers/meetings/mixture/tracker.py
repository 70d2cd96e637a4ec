"""The mixture tracker of Gebru, Evers, Naylor and Horaud (2017), from a scene to its tracks."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from dswtorch.angles import wrap_degrees
from dswtorch.errors import InputWarning
from dswtorch.speakers.meetings.mixture.filtering import MixtureFilter
from dswtorch.speakers.meetings.mixture.likelihood import VOICE_GATE
from dswtorch.speakers.meetings.mixture.linking import Path, link, locate, resume
from dswtorch.speakers.meetings.mixture.planes import VOICE_SIZE, Panorama, Picture
from dswtorch.speakers.meetings.mixture.settings import MixtureSettings
from dswtorch.speakers.meetings.mixture.speaker import Evidence, Voices
from dswtorch.speakers.meetings.scene import Scene, View
from dswtorch.speakers.meetings.tracks import tracks_table


def track_mixture(scene: Scene, settings: MixtureSettings | None = None) -> pd.DataFrame:
    """The tracks table of `scene`: followed in each picture, or if no face is seen, by ear."""
    settings = settings or MixtureSettings()
    pixels = [f"{name}.{axis}" for name in scene.views for axis in "uv"]
    extra = [*"xyz", *pixels] if scene.views else []
    seen = any(len(view.time) for view in scene.views.values())
    tracks = tracks_table((_track_by_eye if seen else _track_by_ear)(scene, settings), extra)
    return tracks.assign(speaking=_speaking(tracks, scene)) if scene.directions else tracks


def _track_by_eye(scene: Scene, settings: MixtureSettings) -> Iterator[pd.DataFrame]:
    times, paths = scene.times, []
    for name, view in scene.views.items():
        plane = Picture(view.camera)
        for speaker in MixtureFilter(plane, settings).run(_watch(scene, view, settings)):
            time, *face = np.transpose(speaker.path)
            near = (times > time[0] - scene.step / 2) & (times < time[-1] + scene.step / 2)
            faces = np.column_stack([np.interp(times[near], time, part) for part in face])
            if near.any():
                paths.append(Path.of(name, np.flatnonzero(near), faces, speaker.portrait, scene))
    return (_describe(person, scene) for person in link(paths))


def _watch(scene: Scene, view: View, settings: MixtureSettings) -> Iterator[Evidence]:
    """The evidence in each frame of one camera."""
    times = view.frame_times
    faces = np.column_stack([view.mouths, view.boxes[:, 3] - view.boxes[:, 1]])
    voices = {
        name: (heard.origin, _by_step(heard.time, heard.azimuth, times, scene.step))
        for name, heard in scene.directions.items()
        if settings.audio_weight > 0
    }
    steps = zip(times, _by_step(view.time, faces, times, scene.step), _pictures(view), strict=True)
    for index, (time, seen, picture) in enumerate(steps):
        now = {name: Voices(origin, heard[index]) for name, (origin, heard) in voices.items()}
        yield Evidence(time, seen, picture, now)


def _pictures(view: View) -> Iterator[np.ndarray | None]:
    """The picture at each of the view's frames, or None where it has none."""
    video = view.video
    frames, reach = (video.frames(colour=True), 0.51 / video.fps) if video else (iter(()), 0)
    frame = next(frames, None)
    for time in view.frame_times:
        while frame and frame.time < time - reach:
            frame = next(frames, None)
        yield frame.picture if frame and frame.time <= time + reach else None


def _by_step(
    time: np.ndarray, rows: np.ndarray, steps: np.ndarray, step: float
) -> list[np.ndarray]:
    """The `rows` (N, ...), at the sorted `time` (N,), that are nearest to each of `steps` (T,)."""
    if len(steps) == 0:
        return []
    edges = np.r_[steps[0] - step / 2, (steps[1:] + steps[:-1]) / 2, steps[-1] + step / 2]
    return np.split(rows, time.searchsorted(edges))[1:-1]


def _describe(person: list[Path], scene: Scene) -> pd.DataFrame:
    """One person's rows. A camera that has lost them shows where two others put them."""
    steps, places, cameras = locate(person)
    x, y, _ = (places - scene.centre).T
    columns = {"time": scene.times[steps], "azimuth_deg": np.degrees(np.arctan2(y, x))}
    columns |= dict(zip("xyz", places.T, strict=True))
    for name, view in scene.views.items():
        mouths = np.where(cameras[:, None] > 1, view.camera.project(places), np.nan)
        for path in person:
            if path.camera == name:
                mouths[steps.searchsorted(path.steps)] = path.mouths
        mouths[((mouths < 0) | (mouths >= view.camera.size)).any(1)] = np.nan
        columns[f"{name}.u"], columns[f"{name}.v"] = mouths.T
    return pd.DataFrame(columns)


def _speaking(tracks: pd.DataFrame, scene: Scene) -> np.ndarray:
    """1 in the rows whose speaker is the nearest to a direction heard at that step, and near it."""
    speaking, times = np.zeros(len(tracks), int), scene.times
    rows = _by_step(tracks["time"].to_numpy(), np.arange(len(tracks)), times, scene.step)
    for heard in scene.directions.values():
        x, y = (tracks.reindex(columns=["x", "y"]).to_numpy(float) - heard.origin[:2]).T
        own = np.where(np.isnan(x), np.radians(tracks["azimuth_deg"].to_numpy()), np.arctan2(y, x))
        voices = _by_step(heard.time, heard.azimuth, times, scene.step)
        for present, azimuths in zip(rows, voices, strict=True):
            if len(present):
                closeness = np.cos(own[present, None] - azimuths)
                speaking[present[closeness.argmax(0)[closeness.max(0) > np.cos(VOICE_GATE)]]] = 1
    return speaking


def _track_by_ear(scene: Scene, settings: MixtureSettings) -> Iterator[pd.DataFrame]:
    """Track in a panorama, where each direction stands in for a face."""
    if not scene.directions:
        return
    times, heard = scene.times, next(iter(scene.directions.values()))
    if len(scene.directions) > 1:
        message = (
            f"{scene.source}: with no faces, tracker=mixture uses only the first array, and gives "
            "azimuths about that one; tracker=jpdaf uses all of them"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    faces = np.outer(np.degrees(heard.azimuth), [1, 0, 0]) + np.array([0, 0, VOICE_SIZE])
    steps = zip(times, _by_step(heard.time, faces, times, scene.step), strict=True)
    evidence = (Evidence(time, seen, None, {}) for time, seen in steps)
    # With no colours to hold it, a silent speaker's mixture soon covers stray directions.
    hasty = replace(settings, patience_s=settings.patience_s / 4)
    speakers = MixtureFilter(Panorama(), hasty).run(evidence)
    for path in resume([np.array(speaker.path)[:, :2] for speaker in speakers]):
        yield pd.DataFrame({"time": path[:, 0], "azimuth_deg": wrap_degrees(path[:, 1])})
