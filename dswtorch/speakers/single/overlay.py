"""A video with the track, its band, the measurements and the weights drawn on it."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import torch
from torchvision.utils import draw_bounding_boxes

from dswtorch.angles import wrap_degrees
from dswtorch.errors import InputError
from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.media.recording import Recording
from dswtorch.speakers.media.writing import write_video
from dswtorch.speakers.single.extraction import Measurements, progress
from dswtorch.speakers.video.measurements import face_depths

Colour = tuple[int, int, int]
_TRACK: Colour = (255, 255, 255)
_BAND: Colour = (0, 158, 115)
_STREAMS: dict[str, Colour] = {"audio": (230, 159, 0), "video": (86, 180, 233)}
_PAPER, _FAINT = (24, 24, 28), (130, 130, 135)
_HISTORY = 8.0  # seconds in the chart
_LEGEND = 0.22  # of the width


def write_overlay(
    recording: Recording, measurements: Measurements, track: pd.DataFrame, path: str | Path
) -> None:
    """Write the recording's video with its sound, and `track` (a row for each measured step)."""
    if recording.video is None:
        raise InputError(f"{path}: an overlay needs a video to draw on")
    frames = overlay_frames(recording, measurements, track)
    shown = progress(frames, "overlay", recording.video.count, "frame")
    write_video(path, shown, recording.video.fps, recording.sound)


def overlay_frames(
    recording: Recording, measurements: Measurements, track: pd.DataFrame
) -> Iterator[Frame]:
    """Each picture with the band of two standard deviations, above a chart of the last seconds."""
    assert recording.video and recording.camera
    rig, camera, (table, boxes) = recording.rig, recording.camera, measurements
    # The probability that a stream observes the speaker is that stream's weight.
    series = {name.replace(".observing", ".weight"): track[name].to_numpy() for name in track}
    for stream in _STREAMS:
        if f"{stream}.weight" in series and f"{stream}.azimuth_deg" in table.columns:
            series[stream] = table.columns[f"{stream}.azimuth_deg"]
    # Where an azimuth falls in the picture depends on distance if the camera stands apart.
    depths = pd.Series(face_depths(boxes, camera)).ffill().bfill().fillna(2.0).to_numpy()
    width, height = camera.size
    middle_row = np.column_stack([np.arange(width), np.full(width, height / 2)])
    rays = camera.back_project(middle_row) - camera.position
    facing = np.degrees(rig.azimuth(camera.position + np.median(depths) * rays[width // 2]))
    reach = np.abs(wrap_degrees(series["azimuth_deg"] - facing))
    span = float(np.clip(1.2 * np.quantile(reach, 0.98), 30, 180))
    for time, picture in recording.video.frames(colour=True):
        step = min(int(np.searchsorted(table.time, time - 1e-5)), len(table) - 1)
        recent = slice(int(np.searchsorted(table.time, time - _HISTORY)), step + 1)
        columns = np.degrees(rig.azimuth(camera.position + depths[step] * rays))
        now = {name: float(values[step]) for name, values in series.items()}
        chart = np.full((max(width // 8, 40) * 2, width, 3), _PAPER, np.uint8)
        _draw_history(chart, {name: part[recent] for name, part in series.items()}, facing, span)
        _draw_legend(chart, now)
        yield Frame(time, np.vstack([_marked(picture, columns, now, boxes[step]), chart]))


def _marked(
    picture: np.ndarray, columns: np.ndarray, now: dict[str, float], box: np.ndarray
) -> np.ndarray:
    """`picture` (H, W, 3), whose pixel columns have the azimuths `columns` (W,) in degrees."""
    unit = max(picture.shape[1] // 320, 1)
    apart = np.abs(wrap_degrees(columns - now["azimuth_deg"]))
    inside = apart <= 2 * now["azimuth_std_deg"]
    picture[:, inside] = 0.7 * picture[:, inside] + 0.3 * np.array(_BAND)
    if np.isfinite(box).all():
        image = torch.from_numpy(picture).permute(2, 0, 1)
        image = draw_bounding_boxes(
            image, torch.tensor(box)[None], None, _STREAMS["video"], False, unit
        )
        picture = np.ascontiguousarray(image.permute(1, 2, 0))
    if 0 < (u := int(apart.argmin())) < len(columns) - 1:
        cv2.line(picture, (u, 0), (u, len(picture)), _TRACK, unit)
    if np.isfinite(heard := now.get("audio", np.nan)):
        tip = np.array([np.abs(wrap_degrees(columns - heard)).argmin(), len(picture) - 14 * unit])
        arrow = tip + unit * np.array([[0, 0], [-7, 14], [7, 14]])
        cv2.fillConvexPoly(picture, arrow.astype(np.int32), _STREAMS["audio"], cv2.LINE_AA)
    return picture


def _draw_history(
    chart: np.ndarray, recent: dict[str, np.ndarray], facing: float, span: float
) -> None:
    """Azimuth against time; a measurement's dot grows with its weight."""
    height, width = chart.shape[:2]
    unit, right = max(width / 640, 0.5), (1 - _LEGEND) * width - 4
    across = right * (1 + (recent["time"] - recent["time"][-1]) / _HISTORY)

    def points(offset: np.ndarray) -> np.ndarray:
        down = height / 2 * (1 - np.nan_to_num(offset).clip(-2 * span, 2 * span) / span)
        return np.column_stack([across, down]).round().astype(np.int32)

    middle, half = wrap_degrees(recent["azimuth_deg"] - facing), 2 * recent["azimuth_std_deg"]
    outline = np.vstack([points(middle + half), points(middle - half)[::-1]])
    cv2.fillPoly(chart, [outline], [0.6 * part for part in _BAND], cv2.LINE_AA)
    for stream in (stream for stream in _STREAMS if stream in recent):
        dots = zip(
            points(wrap_degrees(recent[stream] - facing)), recent[f"{stream}.weight"], strict=True
        )
        for (dot, weight), present in zip(dots, np.isfinite(recent[stream]), strict=True):
            if present:
                radius = max(round(unit * (1 + 2.4 * min(weight, 1))), 1)
                cv2.circle(chart, dot.tolist(), radius, _STREAMS[stream], -1, cv2.LINE_AA)
    pieces = np.split(points(middle), np.flatnonzero(np.abs(np.diff(middle)) > 180) + 1)
    cv2.polylines(chart, pieces, False, _TRACK, max(round(unit), 1), cv2.LINE_AA)
    _write(chart, f"{wrap_degrees(facing + span):+.0f} deg", (0.01, 0.11), _FAINT)
    _write(
        chart,
        f"{wrap_degrees(facing - span):+.0f} deg, last {_HISTORY:.0f} s",
        (0.01, 0.96),
        _FAINT,
    )


def _draw_legend(chart: np.ndarray, now: dict[str, float]) -> None:
    height, width = chart.shape[:2]
    left, length = 1 - _LEGEND + 0.015, _LEGEND - 0.03
    chart[:, round((1 - _LEGEND) * width) :] = _PAPER
    _write(
        chart,
        f"{now['azimuth_deg']:.0f} +/- {2 * now['azimuth_std_deg']:.0f} deg",
        (left, 0.17),
        _TRACK,
    )
    for stream, level in zip(_STREAMS, (0.42, 0.76), strict=True):
        if stream in now:
            weight = now[f"{stream}.weight"]
            _write(chart, f"{stream} weight {weight:.2f}", (left, level), _STREAMS[stream])
            bar = chart[round((level + 0.06) * height) : round((level + 0.14) * height)]
            bar = bar[:, round(left * width) : round((left + length) * width)]
            bar[:] = np.divide(_FAINT, 2)
            bar[:, : round(min(weight, 1) * bar.shape[1])] = _STREAMS[stream]


def _write(chart: np.ndarray, text: str, at: tuple[float, float], colour: Colour) -> None:
    height, width = chart.shape[:2]
    corner, thickness = (round(at[0] * width), round(at[1] * height)), max(width // 640, 1)
    font = cv2.FONT_HERSHEY_SIMPLEX
    cv2.putText(chart, text, corner, font, width / 1520, colour, thickness, cv2.LINE_AA)
