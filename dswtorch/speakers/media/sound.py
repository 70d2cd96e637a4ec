"""Sound from one multichannel file, one file a microphone, a video or an array, in blocks."""

import copy
import glob
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from dswtorch.data.folders import natural_order
from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.media.containers import track_channels
from dswtorch.speakers.media.decoders import Source, held_source, open_sources
from dswtorch.speakers.media.pcm import Stated
from dswtorch.speakers.media.resampling import RATE as RATE
from dswtorch.speakers.media.resampling import Resampler

# Files, an array with its rate, or an array whose rate is stated apart.
Audio: TypeAlias = str | Path | Sequence[str | Path] | tuple[Any, Any] | np.ndarray | Tensor
_BLOCK_SECONDS = 4


class Sound:
    """The channels of `audio` side by side. A path may be a pattern such as `mic*.wav`.

    Of a file with several tracks it takes the first, or with `every_track` all of them.
    """

    def __init__(
        self, audio: Audio, stated: Stated | None = None, every_track: bool = False
    ) -> None:
        self.name, files = _open(audio, stated or Stated())
        self.has_further_tracks = not every_track and any(len(file) > 1 for file in files)
        self._sources = [one for file in files for one in (file if every_track else file[:1])]
        first, longest = self._sources[0], max(self._sources, key=lambda one: one.duration)
        for name, _, rate, duration, _ in self._sources:
            if duration <= 0:
                raise InputError(f"{name}: is empty (no samples)")
            if rate < 1000:
                raise InputError(f"{name}: a sample rate of {rate} Hz is too low for speech")
            if rate != first.rate:
                raise InputError(
                    f"{name}: is sampled at {rate} Hz, but {first.name} at {first.rate}"
                )
        self.channels = sum(source.channels for source in self._sources)
        self.duration = min(source.duration for source in self._sources)
        if longest.duration > self.duration + 0.1:
            message = (
                f"{longest.name}: lasts {longest.duration:.1f} s, but another microphone's file "
                f"only {self.duration:.1f} s; the rest is left out"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        self.recorded_rate: int = first.rate
        self.rate = Resampler(first.rate).rate  # of `blocks`
        self._chosen = list(range(self.channels))

    def only(self, channels: Sequence[int]) -> "Sound":
        """These `channels`, counted from 0, in this order."""
        chosen = copy.copy(self)
        chosen._chosen, chosen.channels = [self._chosen[k] for k in channels], len(channels)
        return chosen

    def blocks(self) -> Iterator[Tensor]:
        """Consecutive float32 blocks (C, N) at `rate`, the first starting at time 0."""
        resample = Resampler(self.recorded_rate)
        for recorded in self.recorded_blocks():
            if (block := resample(torch.from_numpy(recorded))).numel():
                yield block
        if (rest := resample.finish()) is not None:
            yield rest

    def recorded_blocks(self) -> Iterator[np.ndarray]:
        """The same as arrays, at `recorded_rate`."""
        size = self.recorded_rate * _BLOCK_SECONDS
        streams = [_in_blocks(_checked(source), size) for source in self._sources]
        for parts in zip(*streams, strict=False):
            length = min(part.shape[1] for part in parts)
            block = np.concatenate([part[:, :length] for part in parts])
            yield block[self._chosen]

    def read(self) -> Tensor:
        """The whole sound (C, N) at `rate`."""
        return torch.cat(list(self.blocks()), dim=1)


def sound_channels(path: Path) -> int:
    """How many channels the first track of a video's sound has; 0 if it is silent."""
    return next(iter(track_channels(path)), 0)


def check_samples(samples: np.ndarray, name: str) -> np.ndarray:
    # Anything larger is bytes read in the wrong format, and would overflow a power spectrum.
    if not (np.abs(samples) <= 2**32).all():
        raise InputError(f"{name}: has samples that are NaN, infinite or absurdly large")
    return samples


def _open(audio: Any, stated: Stated) -> tuple[str, list[list[Source]]]:
    if isinstance(audio, np.ndarray | Tensor):
        return "audio", [[held_source(audio, stated.rate("audio"))]]
    given: list[Any] = (
        [audio] if isinstance(audio, str) or not isinstance(audio, Sequence) else list(audio)
    )
    if len(given) == 2 and isinstance(given[0], Real) != isinstance(given[1], Real):
        samples, rate = sorted(given, key=lambda item: isinstance(item, Real))
        source = held_source(samples, Stated(rate).rate("audio"))
        stated.check("audio", source.rate, source.channels)
        return "audio", [[source]]
    if not given:
        raise InputError("audio: the list of files is empty")
    if not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError("audio: expected a path, a list of paths, or (samples, rate)")
    files = [open_sources(path, stated) for pattern in given for path in _expand(pattern)]
    return ", ".join(map(str, given)), files


def _expand(pattern: str | Path) -> list[Path]:
    """The files that match, with numbers in numeric order: mic2 comes before mic10."""
    matches = [] if Path(pattern).exists() else glob.glob(str(pattern))  # noqa: PTH207
    return [Path(match) for match in sorted(matches, key=natural_order)] or [Path(pattern)]


def _checked(source: Source) -> Iterator[np.ndarray]:
    return (check_samples(piece, source.name) for piece in source.pieces())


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
