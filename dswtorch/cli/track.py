"""Track a speaker in a recording, or a target in a sequence table."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig

from dswtorch.cli.app import command
from dswtorch.data.table import Table, read_table, write_frame
from dswtorch.errors import InputError
from dswtorch.files import refuse_existing
from dswtorch.speakers.single.streams import check_audiovisual, with_unrecorded_stream
from dswtorch.tracking.checkpoint import load

Estimator = Callable[[Table], pd.DataFrame]

_FOR_SEVERAL = ("jpdaf", "mixture")
_INPUTS = ("audio", "video", "rig", "input", "checkpoint", "face_file")


@command("track")
def main(config: DictConfig) -> None:
    # Each branch imports what it needs: loading the rest would take longer than most tracking.
    _check(config)
    if config.tracker.name in _FOR_SEVERAL:
        from dswtorch.cli.track_speakers import run

        run(config)
        return
    if config.input is None:
        track = _track_recording(config)
    else:
        track = _estimator(config)(read_table(config.input))
    write_frame(track.round(6), config.output)
    print(f"{config.output}: {len(track)} steps")


def _estimator(config: DictConfig) -> Estimator:
    if config.tracker.name == "structure":
        from dswtorch.cli.track_structure import estimator

        return estimator(config)
    tracker = load(config.checkpoint, trust_code=config.trust_code)
    if config.input is not None:
        return lambda table: tracker.track_frame(table, config.tracker.smooth)
    check_audiovisual(tracker, config.checkpoint)
    return lambda table: tracker.track_frame(
        with_unrecorded_stream(table, tracker), config.tracker.smooth
    )


def _track_recording(config: DictConfig) -> pd.DataFrame:
    from dswtorch.speakers.media.recording import open_recording
    from dswtorch.speakers.single.extraction import measure
    from dswtorch.speakers.video.faces import face_detector

    recording = open_recording(config.audio, config.video, config.rig)
    estimate = _estimator(config)
    measurements = measure(recording, recording.video and face_detector(config.face_file))
    track = estimate(measurements.table)
    if config.overlay is not None:
        from dswtorch.speakers.single.overlay import write_overlay

        write_overlay(recording, measurements, track, config.overlay)
    return track


def _check(config: DictConfig) -> None:
    """Refuse what is wrong whichever tracker runs, before anything slow."""
    recorded = config.audio is not None or config.video is not None
    if recorded == (config.input is not None):
        raise InputError("give either audio= and/or video= with rig=, or input=")
    if recorded and config.rig is None:
        raise InputError("a recording needs rig=FILE, which says where its sensors stand")
    if config.output is None:
        raise InputError("this command needs output=...")
    if config.tracker.name not in _FOR_SEVERAL:
        if config.voices_dir is not None or config.rttm_file is not None:
            raise InputError("voices_dir= and rttm_file= need tracker=jpdaf or tracker=mixture")
        if config.overlay is not None and config.video is None:
            raise InputError("overlay= needs video= to draw on")
    values = [config[key] for key in _INPUTS if config[key] is not None]
    files = [file for value in values for file in ([value] if isinstance(value, str) else value)]
    taken = {Path(str(file)).resolve() for file in files}
    for output in filter(None, (config.output, config.overlay)):
        if Path(output).resolve() in taken:
            raise InputError(f"{output}: is named twice; an output needs a file of its own")
        refuse_existing(output, config.overwrite)
        taken.add(Path(output).resolve())
    if config.overlay is not None:
        from dswtorch.speakers.media.writing import check_video_name

        check_video_name(config.overlay)
