"""`track` for several speakers: `tracker=jpdaf` and `tracker=mixture`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from dswtorch.errors import InputError
from dswtorch.speakers.media.recording import open_recording
from dswtorch.speakers.meetings.folder import read_scene
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.mixture.settings import MixtureSettings
from dswtorch.speakers.meetings.mixture.tracker import track_mixture
from dswtorch.speakers.meetings.overlay import check_has_video, write_overlay
from dswtorch.speakers.meetings.recording import Detectors, measure_scene
from dswtorch.speakers.meetings.scene import Scene
from dswtorch.speakers.request import Request, rig_of, stated_of
from dswtorch.speakers.voices.beamformer import check_method
from dswtorch.speakers.voices.separation import check_voices_folder, separate, write_voices
from dswtorch.speakers.voices.turns import speech_turns, write_rttm


def track_several(
    request: Request, deliver: Callable[[pd.DataFrame], pd.DataFrame]
) -> pd.DataFrame:
    """Measure the scene, track everybody in it, `deliver` the tracks, and write the rest."""
    if request["checkpoint"] is not None:
        raise InputError(
            f"checkpoint= is for one speaker, not for tracker={request['tracker']['name']}"
        )
    if request["voices_dir"] is not None:
        check_method(request["beamformer"])
        check_voices_folder(request["voices_dir"], request["overwrite"])

    scene = _scene(request)
    if request["voices_dir"] is not None and scene.sound is None:
        raise InputError(f"{scene.source}: has no sound, which voices_dir= needs")
    if request["rttm_file"] is not None and not scene.directions:
        raise InputError(f"{scene.source}: has neither sound nor azimuths, which rttm_file= needs")
    if request["overlay"] is not None:
        check_has_video(scene)
    tracks = _track(scene, request["tracker"])
    rows = deliver(tracks)
    if request["rttm_file"] is not None:
        turns = speech_turns(tracks, scene.step)
        write_rttm(turns, Path(request["rttm_file"]).stem, request["rttm_file"])
    if request["voices_dir"] is not None and scene.sound is not None:
        sound = scene.sound.read()
        voices = separate(sound, scene.rig, tracks, request["beamformer"], scene.sound.rate)
        write_voices(voices, sound.shape[1], request["voices_dir"])
    if request["overlay"] is not None:
        write_overlay(scene, tracks, request["overlay"])
    return rows


def _scene(request: Request) -> Scene:
    tracker = request["tracker"]
    detectors = Detectors(
        tracker.get("directions", "auto"), request["face_file"], tracker.get("smooth", True)
    )
    if request["input"] is not None:
        if not isinstance(request["input"], str | os.PathLike):
            raise InputError("input: several speakers are tracked from a folder; give its path")
        rig = None if request["rig"] is None else rig_of(request)
        return read_scene(Path(request["input"]), rig, detectors)
    recording = open_recording(
        request["audio"], request["video"], rig_of(request), stated_of(request)
    )
    return measure_scene(recording, detectors)


def _track(scene: Scene, tracker: Mapping[str, Any]) -> pd.DataFrame:
    kind = MixtureSettings if tracker["name"] == "mixture" else Settings
    settings = kind(**{field.name: tracker[field.name] for field in fields(kind)})
    if isinstance(settings, MixtureSettings):
        return track_mixture(scene, settings)
    return track_speakers(scene, settings)
