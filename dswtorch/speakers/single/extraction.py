"""From a recording to a sequence table."""

import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor
from tqdm import tqdm

from dswtorch.data.table import Table
from dswtorch.errors import InputWarning
from dswtorch.speakers.media.disturbances import turned, with_noise
from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.media.recording import Recording
from dswtorch.speakers.single.measuring import LOOK_AHEAD, NOTHING, Measurer, Rows
from dswtorch.speakers.video.faces import FaceDetector, face_detector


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
    sound, video = recording.sound, recording.video
    frames: Iterator[Frame] = iter(())
    blocks: Iterator[Tensor] = iter(())
    if video:
        detector = detector or face_detector()
        frames = video.frames(detector.colour)
        frames = turned(frames, turn) if turn else frames
    if sound:
        blocks = sound.blocks() if snr_db is None else with_noise(sound, snr_db, seed)
    length = max(sound.duration if sound else 0, video.start_time + video.duration if video else 0)
    pieces = []
    with progress(None, "measuring", math.ceil(length), "s") as bar:
        for piece in _in_turn(recording, detector if video else None, frames, blocks):
            pieces.append(piece)
            bar.update(int(piece.columns["time"].max(initial=bar.n)) - bar.n)
    names = pieces[0].columns
    columns = {name: np.concatenate([piece.columns[name] for piece in pieces]) for name in names}
    for (column, cause), source in zip(NOTHING.items(), (sound, recording), strict=True):
        if source and column in columns and np.isnan(columns[column]).all():
            warnings.warn(f"{source.name}: {cause}", InputWarning, stacklevel=2)
    table = Table(Path(recording.name).stem, columns, recording.name)
    return Measurements(table, np.concatenate([piece.boxes for piece in pieces]))


def progress(items: Iterable | None, what: str, total: float | None, unit: str) -> tqdm:
    """A bar that shows only on a terminal, and goes when it is done."""
    return tqdm(items, desc=what, total=total, unit=unit, leave=False, disable=None)


def _in_turn(
    recording: Recording,
    detector: FaceDetector | None,
    frames: Iterator[Frame],
    blocks: Iterator[Tensor],
) -> Iterator[Rows]:
    """Play both to a `Measurer`, each block after the pictures that it spans."""
    sound, camera = recording.sound, recording.camera
    rate, name = (sound.rate, sound.name) if sound else (None, "")
    measurer, heard, seen = Measurer(recording.rig, rate, detector, name), 0.0, -math.inf
    for block in blocks:
        heard += block.shape[1] / (rate or 1)
        while camera and seen < heard + LOOK_AHEAD and (frame := next(frames, None)):
            measurer.see(*frame, camera)
            seen = frame.time
        measurer.hear(block)
        yield measurer.rows()
    measurer.end_sound()
    for count, frame in enumerate(frames):
        assert camera
        measurer.see(*frame, camera)
        if count % 50 == 0:
            yield measurer.rows()
    yield measurer.rows(last=True)
