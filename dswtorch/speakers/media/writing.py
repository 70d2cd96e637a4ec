"""Writing a video, with or without sound, a frame at a time."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Protocol

import av
import numpy as np

from dswtorch.errors import InputError
from dswtorch.files import atomic_path
from dswtorch.speakers.media.frames import Frame

_SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv")
_TICK = Fraction(1, 90_000)
_SOUND_RATE = 48_000


class Soundtrack(Protocol):
    recorded_rate: int
    channels: int

    def recorded_blocks(self) -> Iterator[np.ndarray]:
        """float32 (C, N), from time 0."""


def check_video_name(path: str | Path) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a video's name must end in one of {', '.join(_SUFFIXES)}")


def write_video(
    path: str | Path, frames: Iterable[Frame], fps: float, sound: Soundtrack | None = None
) -> None:
    """Write RGB `frames` at their own times as H.264, starting with the first of them.

    `sound` is on the frames' clock. More than two channels are mixed down to one.
    """
    check_video_name(path)
    with atomic_path(path) as draft, av.open(str(draft.resolve()), "w") as container:
        rate = Fraction(fps).limit_denominator(1001)
        video = container.add_stream("libx264", rate, {"preset": "veryfast", "crf": "20"})
        encoder = video.codec_context
        encoder.time_base = _TICK
        audio = container.add_stream("aac", _SOUND_RATE) if sound else None
        start, heard = None, 0.0
        pieces: Iterator[av.AudioFrame] = iter(())
        for time, picture in frames:
            height, width = (side // 2 * 2 for side in picture.shape[:2])  # H.264 needs even sides
            if start is None:
                start, encoder.width, encoder.height = time, width, height
                pieces = _sound_frames(sound, start) if sound else pieces
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture[:height, :width]))
            frame.pts, frame.time_base = round((time - start) / _TICK), _TICK
            container.mux(video.encode(frame))
            while audio and heard < time - start + 1 / fps and (piece := next(pieces, None)):
                container.mux(audio.encode(piece))
                heard += piece.samples / piece.sample_rate
        container.mux(video.encode())
        if audio:
            container.mux(audio.encode())


def _sound_frames(sound: Soundtrack, start: float) -> Iterator[av.AudioFrame]:
    """Short pieces of `sound` from the time `start`, which may lie before its beginning."""
    rate, channels = sound.recorded_rate, 2 if sound.channels == 2 else 1
    skip, size, position = round(start * rate), math.ceil(rate / 50), 0
    for block in sound.recorded_blocks():
        block = block if channels == 2 else block.mean(axis=0, keepdims=True)
        if skip < 0:
            block, skip = np.pad(block, ((0, 0), (-skip, 0))), 0
        for at in range(skip, block.shape[1], size):
            samples = np.ascontiguousarray(block[:, at : at + size])
            piece = av.AudioFrame.from_ndarray(samples, "fltp", ("mono", "stereo")[channels - 1])
            piece.sample_rate, piece.time_base, piece.pts = rate, Fraction(1, rate), position
            position += piece.samples
            yield piece
        skip = max(skip - block.shape[1], 0)
