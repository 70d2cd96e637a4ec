"""Measure recordings and write sequence tables, to train on your own rooms."""

import math
from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig

from dswtorch.cli.app import command
from dswtorch.data.folders import SPLITS
from dswtorch.data.table import write_table
from dswtorch.errors import InputError
from dswtorch.files import refuse_existing
from dswtorch.speakers.media.recording import (
    Recording,
    files_in,
    find_recordings,
    open_folder,
    open_recording,
)
from dswtorch.speakers.request import rig_of, stated_of
from dswtorch.speakers.single.extraction import measure, progress
from dswtorch.speakers.single.truth import read_truth, with_truth
from dswtorch.speakers.video.faces import face_detector


class _Job(NamedTuple):
    recording: Recording
    truth: Path | None
    output: Path


@command("extract")
def main(config: DictConfig) -> None:
    snr_db = config.snr_db
    if snr_db is not None and not (type(snr_db) in (int, float) and abs(snr_db) <= 200):
        raise InputError(f"snr_db: expected decibels from -200 to 200, not {snr_db!r}")
    if config.turn_deg is None or not abs(config.turn_deg) <= 360:
        raise InputError(f"turn_deg: expected -360 to 360, not {config.turn_deg}")
    jobs = [_single_job(config)] if config.input is None else _folder_jobs(config)
    # Everything that can be checked quickly is, before the first slow step.
    for job in jobs:
        refuse_existing(job.output, config.overwrite)
    person = None if config.person is None else str(config.person)
    truths = [job.truth and read_truth(job.truth, job.recording.rig, person) for job in jobs]
    has_video, turn = any(job.recording.video for job in jobs), math.radians(config.turn_deg)
    detector = face_detector(config.face_file) if has_video else None
    for index, job in enumerate(progress(jobs, "recordings", len(jobs), "recording")):
        table = measure(job.recording, detector, snr_db, turn, config.seed + index).table
        truth = truths[index]
        write_table(with_truth(table, truth) if truth else table, job.output)
    print(f"wrote {jobs[0].output}" + (f" and {len(jobs) - 1} more" if len(jobs) > 1 else ""))


def _single_job(config: DictConfig) -> _Job:
    if config.rig is None or config.output is None or config.output_dir is not None:
        raise InputError(
            "give audio=… and/or video=… with rig=… output=TABLE, or input=DIR output_dir=DIR"
        )
    recording = open_recording(config.audio, config.video, rig_of(config), stated_of(config))
    return _Job(recording, config.truth and Path(config.truth), Path(config.output))


def _folder_jobs(config: DictConfig) -> list[_Job]:
    single = [key for key in ("audio", "video", "truth", "output") if config[key] is not None]
    if single:
        raise InputError(f"{single[0]}= is for one recording; input=DIR goes with output_dir=DIR")
    if config.output_dir is None:
        raise InputError("input=DIR needs output_dir=DIR")
    jobs: dict[Path, _Job] = {}
    for folder in find_recordings(config.input):
        above = folder.relative_to(config.input).parts[:-1]
        split = [part.lower() for part in above if part.lower() in SPLITS][:1]
        output = Path(config.output_dir, *split, f"{folder.resolve().name}.csv")
        if output in jobs:
            raise InputError(f"{folder}: another recording's folder has the same name; rename one")
        tables = files_in(folder, (".csv", ".tsv", ".xlsx", ".parquet"))
        truth = next((table for table in tables if table.stem.lower() == "truth"), None)
        jobs[output] = _Job(
            open_folder(folder, config.rig, stated_of(config), config.channels), truth, output
        )
    return list(jobs.values())
