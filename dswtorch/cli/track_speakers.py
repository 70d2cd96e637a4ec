"""`dswtorch track` for several speakers: `tracker=jpdaf` and `tracker=mixture`."""

from dataclasses import fields
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig

from dswtorch.data.table import write_frame
from dswtorch.errors import InputError
from dswtorch.files import refuse_existing
from dswtorch.speakers.geometry.rig import read_rig
from dswtorch.speakers.media.recording import open_recording
from dswtorch.speakers.meetings.folder import read_scene
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.tracker import track_speakers
from dswtorch.speakers.meetings.mixture.settings import MixtureSettings
from dswtorch.speakers.meetings.mixture.tracker import track_mixture
from dswtorch.speakers.meetings.overlay import check_has_video, write_overlay
from dswtorch.speakers.meetings.recording import Detectors, measure_scene
from dswtorch.speakers.meetings.scene import Scene
from dswtorch.speakers.voices.beamformer import check_method
from dswtorch.speakers.voices.separation import check_voices_folder, separate, write_voices
from dswtorch.speakers.voices.turns import speech_turns, write_rttm


def run(config: DictConfig) -> None:
    """Measure the scene, track everybody in it, and write what was asked for."""
    if config.checkpoint is not None:
        raise InputError(f"checkpoint= is for one speaker, not for tracker={config.tracker.name}")
    if config.rttm_file is not None:
        refuse_existing(config.rttm_file, config.overwrite)
    if config.voices_dir is not None:
        check_method(config.beamformer)
        check_voices_folder(config.voices_dir, config.overwrite)

    scene = _scene(config)
    if config.voices_dir is not None and scene.sound is None:
        raise InputError(f"{scene.source}: has no sound, which voices_dir= needs")
    if config.rttm_file is not None and not scene.directions:
        raise InputError(f"{scene.source}: has neither sound nor azimuths, which rttm_file= needs")
    if config.overlay is not None:
        check_has_video(scene)
    tracks = _track(scene, config.tracker)
    write_frame(tracks.round(4), config.output)
    count = tracks["track"].nunique()
    print(f"{config.output}: {count} track{'s' * (count != 1)}")
    if config.rttm_file is not None:
        turns = speech_turns(tracks, scene.step)
        write_rttm(turns, Path(config.rttm_file).stem, config.rttm_file)
    if config.voices_dir is not None and scene.sound is not None:
        sound = scene.sound.read()
        voices = separate(sound, scene.rig, tracks, config.beamformer, scene.sound.rate)
        write_voices(voices, sound.shape[1], config.voices_dir)
    if config.overlay is not None:
        write_overlay(scene, tracks, config.overlay)


def _scene(config: DictConfig) -> Scene:
    detectors = Detectors(config.tracker.get("directions", "auto"), config.face_file)
    if config.input is not None:
        return read_scene(Path(config.input), config.rig and read_rig(config.rig), detectors)
    return measure_scene(open_recording(config.audio, config.video, config.rig), detectors)


def _track(scene: Scene, tracker: DictConfig) -> pd.DataFrame:
    kind = MixtureSettings if tracker.name == "mixture" else Settings
    settings = kind(**{field.name: tracker[field.name] for field in fields(kind)})
    if isinstance(settings, MixtureSettings):
        return track_mixture(scene, settings)
    return track_speakers(scene, settings)
