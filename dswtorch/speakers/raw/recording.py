"""A video and its sound as the small pictures and frames of samples that the raw model takes."""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.media.sound import RATE, Sound

SAMPLES = 1000  # of sound for each picture, centred on its time stamp
NEIGHBOURS = 31  # frequencies, which span 500 Hz: more than any pitch


class Recording(NamedTuple):
    times: Tensor  # (T,) seconds
    pictures: Tensor  # (T, H, W) uint8
    sound: Tensor | None  # (T, 2, SAMPLES) at 16 kHz, windowed and evened out


def read_pair(sound: Sound, channels: Sequence[int] | None = None) -> Tensor:
    """(2, N) at 16 kHz: the `channels`, counted from 1, or else the first and the last."""
    if sound.channels < 2:
        raise InputError(f"{sound.name}: has one channel, and a delay needs two microphones")
    chosen = [1, sound.channels] if channels is None else list(channels)
    if len(chosen) != 2 or len(set(chosen) & set(range(1, sound.channels + 1))) != 2:
        raise InputError(
            f"channels: must be two different numbers from 1 to {sound.channels}, not {chosen}"
        )
    pair = torch.cat([block[[int(number) - 1 for number in chosen]] for block in sound.blocks()], 1)
    if pair.any() and torch.equal(pair[0], pair[1]):
        raise InputError(f"{sound.name}: channels {chosen} are copies, not two microphones")
    return pair


def prepare(frames: Iterable[Frame], pair: Tensor | None, width: int = 120) -> Recording:
    """Shrink grey or RGB frames to `width` columns, and cut the sound (2, N) at their times."""
    if not 16 <= width <= 640:
        raise InputError(f"width: must be from 16 to 640 columns, not {width}")
    stamps, shrunk = [], []
    for time, picture in frames:
        height = max(round(width * picture.shape[0] / picture.shape[1]), 1)
        small = cv2.resize(picture, (width, height), interpolation=cv2.INTER_AREA)
        shrunk.append(small if small.ndim == 2 else cv2.cvtColor(small, cv2.COLOR_RGB2GRAY))
        stamps.append(time)
    times, pictures = torch.tensor(stamps, dtype=torch.float64), torch.from_numpy(np.stack(shrunk))
    if pair is None:
        return Recording(times, pictures, None)
    middles = (times * RATE).round().long()
    heard = (middles >= 0) & (middles <= pair.shape[1])
    if (~heard).sum() > 2:
        message = f"{int((~heard).sum())} of {len(times)} pictures have no sound, and are left out"
        warnings.warn(message, InputWarning, stacklevel=2)
    windows = torch.nn.functional.pad(pair.float(), (SAMPLES // 2,) * 2).unfold(1, SAMPLES, 1)
    parts = [_even_out(windows.transpose(0, 1)[some]) for some in middles[heard].split(1024)]
    return Recording(times[heard], pictures[heard], torch.cat(parts))


def _even_out(sound: Tensor) -> Tensor:
    """Give each frequency of frames (T, 2, N) the power of its neighbourhood, keeping its phase.

    The model takes the signal as white within a band. Otherwise a few strong harmonics, and
    their leakage without the window, would decide the delay.
    """
    if not len(sound):
        return sound
    spectra = torch.fft.rfft(sound * torch.hann_window(SAMPLES))
    power = torch.nn.functional.avg_pool1d(spectra.abs() ** 2, NEIGHBOURS, 1, NEIGHBOURS // 2)
    return torch.fft.irfft(spectra.sgn() * power.sqrt())
