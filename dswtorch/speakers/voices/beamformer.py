"""Beamformers that follow moving speakers, and return one voice each."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchaudio.functional import mvdr_weights_souden

from dswtorch.errors import InputError
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.voices.dereverberation import dereverberate
from dswtorch.speakers.voices.masks import voice_masks

METHODS = ("mvdr", "delay_and_sum")

_WINDOW, _HOP = 1024, 256  # samples: 64 ms at 16 kHz
_MARGIN = 1.0  # seconds kept before and after a route: a louder voice hides first and last words
_SHORTEST, _LONGEST = 1.0, 8.0  # seconds for which one MVDR filter serves
_TURN = math.radians(15)  # a speaker who has moved this far round the array needs a new one
_CONTEXT = 0.5  # seconds on either side of a stretch that also shape its filter
_PLACES, _DOUBT = 32, 0.05  # points that stand for a stretch of a route, and their scatter a metre
_LOADING = 1e-6


class Route(NamedTuple):
    """Where one speaker's mouth is: `position` (T, 3) metres at increasing `time` (T,) seconds."""

    time: np.ndarray
    position: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """Positions (N, 3) at `times` (N,), held still beyond the ends."""
        return np.column_stack([np.interp(times, self.time, axis) for axis in self.position.T])


class Voice(NamedTuple):
    """One speaker as the first microphone hears them: `samples` (N,) from the sample `start` on."""

    start: int
    samples: Tensor


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"beamformer: expected {' or '.join(METHODS)}, not {method!r}")


def beamform(
    sound: Tensor, rate: float, rig: Rig, routes: Sequence[Route], method: str = "mvdr"
) -> list[Voice]:
    """The voice on each of `routes`, from the microphones' `sound` (C, N) at about 16 kHz."""
    check_method(method)
    if sound.ndim != 2 or len(sound) != len(rig.microphones):
        raise InputError(
            f"{rig.source}: has {len(rig.microphones)} microphones, but the sound's shape "
            f"(channels, samples) is {tuple(sound.shape)}"
        )
    for number, (time, position) in enumerate(routes, 1):
        whole = len(time) > 0 and position.shape == (len(time), 3) and np.isfinite(position).all()
        if not (whole and np.isfinite(time).all() and (np.diff(time) > 0).all()):
            raise InputError(f"route {number}: expected increasing times, each with finite x, y, z")
    length, context = sound.shape[1], round(_CONTEXT * rate)
    seconds = np.reshape([(r.time[0] - _MARGIN, r.time[-1] + _MARGIN) for r in routes], (-1, 2))
    spans = (seconds * rate).round().clip(0, length).astype(int)
    voices = [Voice(int(first), sound.new_zeros(last - first)) for first, last in spans]
    edges = [round(edge * rate) for edge in _stretch_edges(routes, rig, length / rate)]
    for begin, end in itertools.pairwise(edges):
        low, high = max(begin - context, 0), min(end + context, length)
        present = np.flatnonzero(spans[:, 0].clip(min=low) < spans[:, 1].clip(max=high))
        if len(present) == 0:
            continue
        here = [routes[int(index)] for index in present]
        separated = _separate(sound[:, low:high], low / rate, rate, rig, here, method)
        separated *= (_step(begin, low, high, length) - _step(end, low, high, length)).to(sound)
        for index, samples in zip(present, separated, strict=True):
            start, voice = voices[index]
            first, last = max(start, low), min(start + len(voice), high)
            voice[first - start : last - start] += samples[first - low : last - low]
    return voices


def _stretch_edges(routes: Sequence[Route], rig: Rig, duration: float) -> list[float]:
    """Times that cut the recording into stretches in which no speaker moves far."""
    edges = [0.0]
    while True:
        times = np.arange(edges[-1], edges[-1] + _LONGEST, 0.1)
        moved = np.zeros(len(times), bool)
        for route in routes:
            azimuth = rig.azimuth(route.at(times))
            moved |= np.cos(azimuth - azimuth[0]) < math.cos(_TURN)
        edge = max(times[moved.argmax() if moved.any() else -1], edges[-1] + _SHORTEST)
        if edge > duration - _SHORTEST:
            return [*edges, duration]
        edges.append(float(edge))


def _step(edge: int, low: int, high: int, length: int) -> Tensor:
    """0 before the sample `edge` and 1 after it, over samples `low` to `high`: a cross-fade."""
    width = _WINDOW if 0 < edge < length else 1
    return ((torch.arange(low - edge, high - edge) + 0.5) / width + 0.5).clamp(0, 1)


def _separate(
    sound: Tensor, start: float, rate: float, rig: Rig, routes: Sequence[Route], method: str
) -> Tensor:
    """The voices (S, N) in one stretch of `sound` (C, N), which begins at the time `start`."""
    window = torch.hann_window(_WINDOW).to(sound)
    level = sound.abs().max().clamp_min(1e-12)  # so that small constants mean the same at any gain
    spectra = torch.stft(
        sound / level, _WINDOW, _HOP, window=window, pad_mode="constant", return_complex=True
    )
    spectra = spectra.transpose(0, 1).contiguous()
    times = start + np.arange(spectra.shape[-1]) * _HOP / rate
    wavenumbers = math.tau * torch.fft.rfftfreq(_WINDOW, 1 / rate).to(sound) / rig.speed_of_sound
    beamformer = _mvdr if method == "mvdr" else _delay_and_sum
    voices = beamformer(spectra, wavenumbers, rig, [route.at(times) for route in routes])
    return level * torch.istft(voices, _WINDOW, _HOP, window=window, length=sound.shape[1])


def _steering(wavenumbers: Tensor, rig: Rig, points: np.ndarray) -> Tensor:
    """The phase (F, C, P) at each microphone, against the first, of sound from `points` (P, 3)."""
    distances = np.linalg.norm(rig.microphones[:, None] - points, axis=-1)
    phase = -wavenumbers[:, None, None] * wavenumbers.new_tensor(distances - distances[0])
    return torch.complex(phase.cos(), phase.sin())


def _delay_and_sum(
    spectra: Tensor, wavenumbers: Tensor, rig: Rig, paths: Sequence[np.ndarray]
) -> Tensor:
    """Voices (S, F, T) from `spectra` (F, C, T), steered frame by frame along `paths` (T, 3)."""
    return torch.stack(
        [(_steering(wavenumbers, rig, path).conj() * spectra).mean(1) for path in paths]
    )


def _mvdr(spectra: Tensor, wavenumbers: Tensor, rig: Rig, paths: Sequence[np.ndarray]) -> Tensor:
    """The same by one filter a speaker. The paths only tell the masks whose bin is whose.

    Steering the filter itself at a path would cancel the voice wherever the path is a little off.
    """
    spectra = dereverberate(spectra)
    chosen = np.linspace(0, spectra.shape[-1] - 1, _PLACES).round().astype(int)
    scatter = _DOUBT * np.random.default_rng(0).standard_normal((_PLACES, 3))
    places = np.stack(paths)[:, chosen]
    places = places + scatter * np.linalg.norm(places - rig.centre, axis=-1, keepdims=True)
    steering = torch.stack([_steering(wavenumbers, rig, points) for points in places])
    gaps = np.linalg.norm(rig.microphones[:, None] - rig.microphones, axis=-1)
    diffuse = torch.sinc(wavenumbers[:, None, None] * wavenumbers.new_tensor(gaps) / math.pi)
    voices = []
    for mask in voice_masks(spectra, steering, diffuse):
        # Double precision, because a small array's noise is nearly singular at low frequencies.
        speech, noise = (
            ((spectra * share[:, None]) @ spectra.mH).to(torch.cdouble)
            for share in (mask, 1 - mask)
        )
        weights = mvdr_weights_souden(speech, noise, reference_channel=0, diag_eps=_LOADING)
        voices.append((weights.to(spectra.dtype).conj()[..., None] * spectra).sum(1))
    return torch.stack(voices)
