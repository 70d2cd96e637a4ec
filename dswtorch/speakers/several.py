"""`track` for several speakers: `tracker=jpdaf` and `tracker=mixture`."""

import os
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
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
from dswtorch.speakers.video.measurements import MirrorCheck, face_azimuths, reflected
from dswtorch.speakers.voices.beamformer import check_method
from dswtorch.speakers.voices.separation import check_voices_folder, separate, write_voices
from dswtorch.speakers.voices.turns import speech_turns, write_rttm


def track_several(
    request: Request, deliver: Callable[[pd.DataFrame], pd.DataFrame]
) -> pd.DataFrame:
    """Measure the scene, track everybody in it, `deliver` the tracks, and write the rest."""
    settings = settings_of(request)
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
    for name in scene.views:
        check = MirrorCheck(scene.rig.source)
        compare_with_mirror(scene, name, check)
        check.finish()
    is_mixture = isinstance(settings, MixtureSettings)
    tracks = track_mixture(scene, settings) if is_mixture else track_speakers(scene, settings)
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


def settings_of(request: Request) -> Any:
    """The `Settings` or `MixtureSettings` of its tracker."""
    tracker = request["tracker"]
    if request["checkpoint"] is not None:
        raise InputError(f"checkpoint= is for one speaker, not for tracker={tracker['name']}")
    kind = MixtureSettings if tracker["name"] == "mixture" else Settings
    return kind(**{field.name: tracker[field.name] for field in fields(kind)})


def detectors_of(request: Request) -> Detectors:
    tracker = request["tracker"]
    return Detectors(
        tracker.get("directions", "auto"), request["face_file"], tracker.get("smooth", True)
    )


def compare_with_mirror(scene: Scene, name: str, check: MirrorCheck) -> None:
    """Show `check` the faces of the camera `name`, each picture with the voices of its time."""
    view, heard = scene.views[name], scene.directions.get("audio")
    if heard is None or not len(heard.time):
        return
    faces, mirrored = (
        np.degrees(way(view.boxes, view.camera, scene.rig)) for way in (face_azimuths, reflected)
    )
    for time in np.unique(view.time):
        seen = slice(*view.time.searchsorted([time, time + 1e-6]))
        near = slice(*heard.time.searchsorted([time - 0.02, time + 0.02]))
        check(time, faces[seen], mirrored[seen], np.degrees(heard.azimuth[near]))


def _scene(request: Request) -> Scene:
    detectors = detectors_of(request)
    if request["input"] is not None:
        if not isinstance(request["input"], str | os.PathLike):
            raise InputError("input: several speakers are tracked from a folder; give its path")
        rig = None if request["rig"] is None else rig_of(request)
        return read_scene(Path(request["input"]), rig, detectors)
    recording = open_recording(
        request["audio"], request["video"], rig_of(request), stated_of(request)
    )
    return measure_scene(recording, detectors)
