"""From a recording to a sequence table."""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dswtorch.data.table import Table
from dswtorch.errors import InputWarning
from dswtorch.speakers.audio.measurements import measure_audio
from dswtorch.speakers.media.disturbances import turned, with_noise
from dswtorch.speakers.media.recording import Recording
from dswtorch.speakers.media.sound import Sound
from dswtorch.speakers.video.faces import FaceDetector, ViolaJones
from dswtorch.speakers.video.measurements import find_faces, measure_video

STEP_RATE = 15.0  # steps a second wherever there is sound but no video
_LONGEST_GAP = 0.5  # seconds between frames, beyond which the sound gets steps of its own


class Measurements(NamedTuple):
    table: Table
    boxes: np.ndarray  # (T, 4) the speaker's face at each step, or NaN


def measure(
    recording: Recording,
    detector: FaceDetector | None = None,
    snr_db: float | None = None,
    turn: float = 0.0,
    seed: int = 0,
) -> Measurements:
    """Measure `recording` at each of its frames, after adding noise or turning it if asked to."""
    rig, sound, video, camera = recording.rig, recording.sound, recording.video, recording.camera
    faces, frame_times = None, np.empty(0)
    if video:
        detector = detector or ViolaJones()
        frames = video.frames(detector.colour)
        frames = turned(frames, turn) if turn else frames
        faces = find_faces(progress(frames, "video", video.count, "frame"), detector)
        frame_times = faces.frame_times
    times = step_times(frame_times, sound.duration) if sound else frame_times
    columns, boxes = {"time": times}, np.full((len(times), 4), np.nan)
    if sound:
        blocks = sound.blocks() if snr_db is None else with_noise(sound, snr_db, seed)
        columns |= measure_audio(_watched(blocks, sound), rig, times, sound.rate)
        if np.isnan(columns["audio.azimuth_deg"]).all():
            warnings.warn(f"{sound.name}: no voice is heard", InputWarning, stacklevel=2)
    if faces and camera:
        rows = np.searchsorted(times, frame_times)
        voice = np.radians(columns.get("audio.azimuth_deg", times * np.nan))[rows]
        seen, boxes[rows] = measure_video(faces, camera, rig, voice)
        for name, values in seen.items():
            columns[name] = np.full(len(times), np.nan)
            columns[name][rows] = values
        if len(faces.boxes) == 0:
            warnings.warn(f"{recording.name}: no face is seen", InputWarning, stacklevel=2)
    rounded = {name: values.round(6 if name == "time" else 4) for name, values in columns.items()}
    return Measurements(Table(Path(recording.name).stem, rounded, recording.name), boxes)


def step_times(frame_times: np.ndarray, duration: float) -> np.ndarray:
    """The frames' times, and even steps wherever `duration` seconds of sound have no frames."""
    even = np.arange(0, duration, 1 / STEP_RATE)
    fences = np.concatenate([[-np.inf], frame_times, [np.inf]])
    after = np.searchsorted(fences, even)
    since, until = even - fences[after - 1], fences[after] - even
    uncovered = (since + until > _LONGEST_GAP) & (np.minimum(since, until) > 0.75 / STEP_RATE)
    return np.union1d(frame_times, even[uncovered])


def progress(items: Iterable | None, what: str, total: float | None, unit: str) -> tqdm:
    """A bar that shows only on a terminal, and goes when it is done."""
    return tqdm(items, desc=what, total=total, unit=unit, leave=False, disable=None)


def _watched(blocks: Iterable[Tensor], sound: Sound) -> Iterator[Tensor]:
    """Pass the blocks on, show the progress, and warn of channels that carry no direction."""
    live, distinct = torch.zeros(sound.channels, dtype=torch.bool), False
    with progress(None, "audio", round(sound.duration), "s") as bar:
        for block in blocks:
            live |= block.any(dim=1)
            differs = not torch.equal(block[1:], block[:-1])
            distinct |= differs
            # One microphone copied to every channel would be heard dead ahead, and with certainty.
            yield block if differs else torch.zeros_like(block)
            bar.update(round(block.shape[1] / sound.rate))
    if live.any() and not distinct:
        message = f"{sound.name}: every channel is the same, so the sound has no direction"
        warnings.warn(message, InputWarning, stacklevel=2)
    elif live.any() and not live.all():
        dead = ", ".join(str(index + 1) for index in (~live).nonzero()[:, 0].tolist())
        warnings.warn(f"{sound.name}: channel {dead} is silent", InputWarning, stacklevel=2)
