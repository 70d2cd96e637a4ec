"""Sound from one multichannel file, one file a microphone, or a video, a block at a time."""

import glob
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import soundfile
import torch
from torch import Tensor
from torchaudio.transforms import Resample

from dswtorch.data.decoding import check_file
from dswtorch.data.folders import natural_order
from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.media.containers import MAX_MEDIA_BYTES, open_container, origin, packet_spans

RATE = 16_000  # everything is analysed at this rate
_BLOCK_SECONDS = 4
_MARGIN = 256  # samples of context on each side of a block, more than the resampling filter spans
_SHORTFALL = re.compile(
    r"^\s*(?:data|SSND|riff|Riff size) : (\d+) \(should be (\d+)\)", re.MULTILINE
)


class Sound:
    """The channels of `paths` side by side. A path may be a pattern such as `mic*.wav`."""

    def __init__(self, paths: str | Path | Sequence[str | Path]) -> None:
        given = [paths] if isinstance(paths, str | Path) else list(paths)
        if not given:
            raise InputError("audio: the list of files is empty")
        self.name = ", ".join(map(str, given))
        self.files = [_SoundFile(path) for pattern in given for path in _expand(pattern)]
        self.channels = sum(file.channels for file in self.files)
        self.duration = min(file.duration for file in self.files)
        first, longest = self.files[0], max(self.files, key=lambda file: file.duration)
        for file in self.files:
            if file.rate != first.rate:
                raise InputError(
                    f"{file.path}: is sampled at {file.rate} Hz, but {first.path} at {first.rate}"
                )
        if longest.duration > self.duration + 0.1:
            message = (
                f"{longest.path}: lasts {longest.duration:.1f} s, but another microphone's file "
                f"only {self.duration:.1f} s; the rest is left out"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        self.recorded_rate: int = first.rate
        # The resampling filter grows with the terms of the ratio, so odd rates are only neared.
        self._ratio = Fraction(RATE, first.rate).limit_denominator(1000)
        self.rate = float(first.rate * self._ratio)  # of `blocks`: 16 kHz to within 0.05 %

    def blocks(self) -> Iterator[Tensor]:
        """Consecutive float32 blocks (C, N) at `rate`, the first starting at time 0."""
        blocks = self.recorded_blocks()
        return blocks if self._ratio == 1 else _resampled(blocks, self._ratio)

    def recorded_blocks(self) -> Iterator[Tensor]:
        """The same at `recorded_rate`."""
        size = self.recorded_rate * _BLOCK_SECONDS
        streams = [_in_blocks(file.pieces(), size) for file in self.files]
        return (_side_by_side(parts) for parts in zip(*streams, strict=False))

    def read(self) -> Tensor:
        """The whole sound (C, N) at `rate`."""
        return torch.cat(list(self.blocks()), dim=1)


def sound_channels(path: Path) -> int:
    """How many channels of sound a video has; 0 if it is silent."""
    with open_container(path) as container:
        return container.streams.audio[0].channels if container.streams.audio else 0


class _SoundFile:
    """Read by libsndfile where it knows the format, and otherwise by FFmpeg."""

    def __init__(self, path: Path) -> None:
        check_file(path, MAX_MEDIA_BYTES)
        self.path = path
        try:
            info = soundfile.info(path)
        except soundfile.LibsndfileError:
            self.pieces = self._demuxed
            with open_container(path) as container:
                if not container.streams.audio:
                    raise InputError(f"{path}: has no sound") from None
                stream = container.streams.audio[0]
                self.channels, self.rate = stream.channels, stream.rate
                self.duration = packet_spans(container, stream, path)[-1][1]
        else:
            self.pieces = self._plain
            self.channels, self.rate, self.duration = info.channels, info.samplerate, info.duration
            for stated, found in _SHORTFALL.findall(info.extra_info):
                # A recorder that writes to a pipe states a length near 2 or 4 GB: "unknown".
                if int(found) + 1 < int(stated) < 0x7FFF0000:
                    raise InputError(f"{path}: is truncated: {found} of {stated} bytes are there")
        if self.duration <= 0:
            raise InputError(f"{path}: is empty (no samples)")
        if self.rate < 1000:
            raise InputError(f"{path}: a sample rate of {self.rate} Hz is too low for speech")

    def _plain(self) -> Iterator[np.ndarray]:
        try:
            with soundfile.SoundFile(self.path) as file:
                while len(block := file.read(self.rate, "float32", always_2d=True)):
                    if not np.isfinite(block).all():
                        raise InputError(f"{self.path}: has samples that are NaN or infinite")
                    yield block.T
        except soundfile.LibsndfileError as error:
            raise InputError(f"{self.path}: is truncated or damaged ({error})") from None

    def _demuxed(self) -> Iterator[np.ndarray]:
        """Samples placed by their time stamps: a late start or a dropout becomes silence."""
        to_float, position = av.AudioResampler(format="flt"), 0
        with open_container(self.path) as container:
            for frame in container.decode(audio=0):
                due = position
                if frame.time is not None:
                    due = round((frame.time - origin(container)) * self.rate)
                late = due - position if abs(due - position) > 0.02 * self.rate else 0
                for start in range(0, late, self.rate):
                    yield np.zeros((self.channels, min(self.rate, late - start)), np.float32)
                position += max(late, 0)
                for part in to_float.resample(frame):
                    samples = part.to_ndarray().reshape(-1, self.channels).T[:, max(-late, 0) :]
                    position += samples.shape[1]
                    yield samples


def _expand(pattern: str | Path) -> list[Path]:
    """The files that match, with numbers in numeric order: mic2 comes before mic10."""
    matches = [] if Path(pattern).exists() else glob.glob(str(pattern))  # noqa: PTH207
    return [Path(match) for match in sorted(matches, key=natural_order)] or [Path(pattern)]


def _in_blocks(pieces: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    held: list[np.ndarray] = []
    count = 0
    for piece in pieces:
        held.append(piece)
        count += piece.shape[1]
        while count >= size:
            joined = np.concatenate(held, axis=1)
            yield joined[:, :size]
            held, count = [joined[:, size:]], count - size
    if count:
        yield np.concatenate(held, axis=1)


def _side_by_side(parts: Sequence[np.ndarray]) -> Tensor:
    length = min(part.shape[1] for part in parts)
    return torch.from_numpy(np.concatenate([part[:, :length] for part in parts]))


def _resampled(blocks: Iterable[Tensor], ratio: Fraction) -> Iterator[Tensor]:
    """What resampling the whole signal gives, with no seam between blocks."""
    up, down = ratio.numerator, ratio.denominator
    resample = Resample(down, up)
    periods = -(-_MARGIN // down)
    held = None
    for block in blocks:
        held = block.new_zeros(len(block), periods * down) if held is None else held
        held = torch.cat([held, block], dim=1)
        ready = held.shape[1] // down - 2 * periods
        if ready > 0:
            yield resample(held)[:, periods * up : (periods + ready) * up]
            held = held[:, ready * down :]
    if held is not None:
        yield resample(held)[:, periods * up :]
