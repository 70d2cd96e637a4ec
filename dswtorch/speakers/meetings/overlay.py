"""A video with every speaker marked."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import pandas as pd

from dswtorch.errors import InputError
from dswtorch.speakers.media.frames import Frame, Video
from dswtorch.speakers.media.writing import write_video
from dswtorch.speakers.meetings.scene import Scene

# Okabe and Ito's colours, which colour-blind viewers can tell apart.
_COLOURS = (
    (230, 159, 0),
    (86, 180, 233),
    (0, 158, 115),
    (240, 228, 66),
    (213, 94, 0),
    (204, 121, 167),
)
_TRAIL = 0.6  # seconds
_WHITE, _BLACK = (255, 255, 255), (0, 0, 0)


def check_has_video(scene: Scene) -> None:
    if not any(view.video for view in scene.views.values()):
        raise InputError(f"{scene.source}: has no video to draw an overlay on")


def write_overlay(scene: Scene, tracks: pd.DataFrame, path: str | Path) -> None:
    """Draw `tracks` on the scene's videos, which stand side by side at the pace of the first.

    A ring marks each mouth, and is filled while its owner speaks. A dial shows all azimuths from
    above, with the camera looking up the page, so it has the speakers out of view as well.
    """
    check_has_video(scene)
    videos = {name: view.video for name, view in scene.views.items() if view.video is not None}
    write_video(path, _frames(scene, tracks, videos), next(iter(videos.values())).fps, scene.sound)


def _frames(scene: Scene, tracks: pd.DataFrame, videos: dict[str, Video]) -> Iterator[Frame]:
    first, *others = videos
    height, times, half = videos[first].size[1], tracks["time"].to_numpy(), scene.step / 2
    streams = {name: video.frames(colour=True) for name, video in videos.items()}
    latest: dict[str, Frame | None] = {name: next(streams[name]) for name in others}
    for time, picture in streams[first]:
        recent = tracks.iloc[slice(*np.searchsorted(times, [time - _TRAIL, time + half]))]
        pictures = {first: picture}
        for name in others:
            while (frame := latest[name]) is not None and frame.time < time - half:
                latest[name] = next(streams[name], None)
            running = frame is not None and frame.time < time + 2 / videos[name].fps
            blank = np.zeros((*videos[name].size[::-1], 3), np.uint8)
            pictures[name] = frame.picture if frame and running else blank
        panels = []
        for name, picture in pictures.items():
            panel = draw_speakers(picture, recent, time - half, name, scene.views[name].camera.yaw)
            panels.append(cv2.resize(panel, (panel.shape[1] * height // len(panel), height)))
        yield Frame(time, np.hstack(panels))


def draw_speakers(
    picture: np.ndarray, recent: pd.DataFrame, since: float, camera: str, yaw: float
) -> np.ndarray:
    """`picture` (H, W, 3) with the tracks that have a row of `recent` from the time `since`."""
    picture = picture.copy()
    unit = max(round(len(picture) / 300), 1)
    radius = 24 * unit
    hub = np.array([radius + 6 * unit, len(picture) - radius - 6 * unit])
    cv2.circle(picture, hub.tolist(), radius, _BLACK, -1, cv2.LINE_AA)
    cv2.circle(picture, hub.tolist(), radius, _WHITE, unit, cv2.LINE_AA)
    for _, rows in recent.groupby("track"):
        now = rows.iloc[-1]
        if now["time"] < since:
            continue
        colour = _COLOURS[(int(now["track"]) - 1) % len(_COLOURS)]
        line = -1 if now.get("speaking", 0) > 0.5 else unit
        turn = np.radians(now["azimuth_deg"]) - yaw
        spot = (hub - 0.75 * radius * np.array([np.sin(turn), np.cos(turn)])).round().astype(int)
        cv2.circle(picture, spot.tolist(), 3 * unit, colour, line, cv2.LINE_AA)
        if np.isnan(now.get(f"{camera}.u", np.nan)):
            continue
        trail = rows[[f"{camera}.u", f"{camera}.v"]].dropna().to_numpy().round().astype(np.int32)
        cv2.polylines(picture, [trail], False, colour, unit, cv2.LINE_AA)
        cv2.circle(picture, trail[-1].tolist(), 5 * unit, colour, line, cv2.LINE_AA)
        corner, font = (trail[-1] + 8 * unit * np.array([1, 2])).tolist(), cv2.FONT_HERSHEY_SIMPLEX
        for ink, width in ((_BLACK, 3 * unit), (colour, unit)):
            cv2.putText(
                picture, f"{now['track']:.0f}", corner, font, unit / 2, ink, width, cv2.LINE_AA
            )
    return picture
