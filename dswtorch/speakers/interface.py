"""Tracking from Python: all that `dswtorch track` does, and the scores of several tracks."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from dswtorch.data.table import as_table, write_frame
from dswtorch.data.writing import as_csv
from dswtorch.speakers import request as requests
from dswtorch.speakers.request import Request
from dswtorch.speakers.single.estimating import estimator
from dswtorch.tracking.tracker import Tracker


def track(
    audio: Any = None,
    video: Any = None,
    rig: Any = None,
    tracker: str | Mapping[str, Any] | Tracker = "dsw",
    **settings: Any,
) -> pd.DataFrame:
    """Track the speakers of a recording, as `dswtorch track` does.

    Args:
        audio: A path, a pattern, a list of paths, or `(samples, rate)`. The samples are an array or
            a tensor with a channel for each microphone, whose longer axis is time.
        video: A path, or `(pictures, fps)`. The pictures are uint8, grey (H, W) or RGB (H, W, 3).
            The time of each may stand for `fps`.
        rig: The path of a rig file, or a dict with the same entries.
        tracker: "dsw", "adaptive" or "structure" for one speaker, and "jpdaf" or "mixture" for
            several; a dict such as `{"name": "jpdaf", "smooth": False}`; or a trained `Tracker`.
        **settings: The command's other keys, such as `channels=[2, 3, 4, 5]` or `overlay="o.mp4"`.
            `input` may also be a DataFrame or a `Table`. Only `output` writes the track to a file.

    Returns:
        The rows that the command writes.
    """
    request = requests.compose(audio=audio, video=video, rig=rig, tracker=tracker, **settings)
    if not requests.is_piped(request):
        return run(request)
    from dswtorch.speakers.live.piped import run_piped

    pieces: list[pd.DataFrame] = []
    run_piped(request, pieces.append)
    return pd.concat(pieces, ignore_index=True)


def evaluate(tracks: pd.DataFrame | str | Path, truth: str | Path) -> pd.DataFrame:
    """Score the tracks of several speakers, as `dswtorch evaluate tracks=… truth=…` does.

    Args:
        tracks: What `track` gave, or the file that it wrote.
        truth: A folder with `truth.csv`, `truth_pixels.csv` or both.

    Returns:
        A row for each score, and a column for each space that the tracks and the truth share:
        `<camera>_px`, `position_m` and `azimuth_deg`. A score that is not defined is NaN.
    """
    from dswtorch.speakers.meetings.scoring import score_tracks

    return pd.DataFrame(score_tracks(tracks, truth))


def run(request: Request) -> pd.DataFrame:
    """Track a whole recording or table, and write what was asked for."""
    # Each branch imports what it needs: loading the rest would take longer than most tracking.
    requests.check(request)

    def deliver(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.round(decimals(request))
        if requests.is_standard(request["output"]):
            sys.stdout.write(as_csv(rows))
        elif request["output"] is not None:
            write_frame(rows, request["output"])
        return rows

    if requests.is_for_several(request):
        from dswtorch.speakers.several import track_several

        return track_several(request, deliver)
    if request["input"] is not None:
        return deliver(estimator(request)(as_table(request["input"], "input")))
    return deliver(_track_recording(request))


def decimals(request: Request) -> int:
    return 4 if requests.is_for_several(request) else 6


def _track_recording(request: Request) -> pd.DataFrame:
    from dswtorch.speakers.media.recording import open_recording
    from dswtorch.speakers.single.extraction import measure
    from dswtorch.speakers.video.faces import face_detector

    rig, stated = requests.rig_of(request), requests.stated_of(request)
    recording = open_recording(request["audio"], request["video"], rig, stated)
    estimate = estimator(request)
    detector = face_detector(request["face_file"]) if recording.video else None
    measurements = measure(recording, detector)
    rows = estimate(measurements.table)
    if request["overlay"] is not None:
        from dswtorch.speakers.single.overlay import write_overlay

        write_overlay(recording, measurements, rows, request["overlay"])
    return rows
