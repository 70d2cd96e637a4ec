"""Measuring recordings by their settings: what `extract` and the command share."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from dswtorch.data.folders import SPLITS
from dswtorch.data.table import Table, write_table
from dswtorch.errors import InputError
from dswtorch.files import refuse_existing
from dswtorch.settings import settings as compose
from dswtorch.speakers.media.recording import (
    Recording,
    files_in,
    find_recordings,
    open_folder,
    open_recording,
)
from dswtorch.speakers.request import Request, rig_of, stated_of
from dswtorch.speakers.single.extraction import measure, progress
from dswtorch.speakers.single.truth import read_truth, with_truth
from dswtorch.speakers.video.faces import face_detector

USAGE = "give audio=… and/or video=… with rig=… output=TABLE, or input=DIR output_dir=DIR"
_OF_ONE = ("audio", "video", "truth", "output")


class _Job(NamedTuple):
    recording: Recording
    truth: Path | None
    name: str
    output: Path | None


def extract(audio: Any = None, video: Any = None, rig: Any = None, **settings: Any) -> list[Table]:
    """Measure recordings, as `dswtorch extract` does, to train on your own rooms.

    Args:
        audio, video, rig: One recording, as for `track`.
        **settings: The command's other keys, such as `truth="truth.csv"`, or `input="scenes"` for
            a folder of recordings. Only `output` and `output_dir` write the tables to files.

    Returns:
        A table for each recording, as `dswtorch.train` takes them.
    """
    request = compose("extract", **settings) | {"audio": audio, "video": video, "rig": rig}
    return [table for table, _ in extracted(request)]


def extracted(request: Request) -> Iterator[tuple[Table, Path | None]]:
    """Each recording's table, and the file that it has been written to."""
    snr_db, turn_deg = request["snr_db"], request["turn_deg"]
    if snr_db is not None and not (type(snr_db) in (int, float) and abs(snr_db) <= 200):
        raise InputError(f"snr_db: expected decibels from -200 to 200, not {snr_db!r}")
    if turn_deg is None or not abs(turn_deg) <= 360:
        raise InputError(f"turn_deg: expected -360 to 360, not {turn_deg}")
    jobs = [_single_job(request)] if request["input"] is None else _folder_jobs(request)
    # Everything that can be checked quickly is, before the first slow step.
    for output in filter(None, (job.output for job in jobs)):
        refuse_existing(output, request["overwrite"])
    person = None if request["person"] is None else str(request["person"])
    truths = [job.truth and read_truth(job.truth, job.recording.rig, person) for job in jobs]
    is_filmed, turn = any(job.recording.video for job in jobs), math.radians(turn_deg)
    detector = face_detector(request["face_file"]) if is_filmed else None
    for index, job in enumerate(progress(jobs, "recordings", len(jobs), "recording")):
        table = measure(job.recording, detector, snr_db, turn, request["seed"] + index).table
        table = with_truth(table, truth) if (truth := truths[index]) else table
        if job.output:
            write_table(table, job.output)
        yield replace(table, name=job.name), job.output


def _single_job(request: Request) -> _Job:
    if request["rig"] is None or request["output_dir"] is not None:
        raise InputError(USAGE)
    audio, video, truth, output = (request[key] for key in _OF_ONE)
    recording = open_recording(audio, video, rig_of(request), stated_of(request))
    name = Path(output or "recording").stem
    return _Job(recording, truth and Path(truth), name, output and Path(output))


def _folder_jobs(request: Request) -> list[_Job]:
    if single := [key for key in _OF_ONE if request[key] is not None]:
        raise InputError(f"{single[0]}= is for one recording; input=DIR goes with output_dir=DIR")
    jobs: dict[Path, _Job] = {}
    for folder in find_recordings(request["input"]):
        above, name = folder.relative_to(request["input"]).parts[:-1], folder.resolve().name
        split = [part.lower() for part in above if part.lower() in SPLITS][:1]
        if (file := Path(*split, f"{name}.csv")) in jobs:
            raise InputError(f"{folder}: another recording's folder has the same name; rename one")
        tables = files_in(folder, (".csv", ".tsv", ".xlsx", ".parquet"))
        truth = next((table for table in tables if table.stem.lower() == "truth"), None)
        recording = open_folder(folder, request["rig"], stated_of(request), request["channels"])
        output = request["output_dir"] and Path(request["output_dir"], file)
        jobs[file] = _Job(recording, truth, name, output)
    return list(jobs.values())
