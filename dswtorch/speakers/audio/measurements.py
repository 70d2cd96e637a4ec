"""The audio stream of a sequence table: an azimuth and its reliability at each step."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from dswtorch.speakers.audio.directions import SrpPhat, phat_cross_spectra
from dswtorch.speakers.audio.spectra import FFT_SIZE, FREQUENCIES, HOP, SPEECH_BAND, spectra
from dswtorch.speakers.audio.speech import SpeechAnalyser
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.sound import RATE

WINDOW = 0.128  # seconds of sound around a step: fixed, so features mean the same at any rate
VOICE_THRESHOLD = 0.3  # of the mean log-likelihood ratio; steady noise stays under 0.1
_FAINT_DB = 6.0
_SYLLABLE = 0.3  # seconds
_COLUMNS = ("azimuth_deg", "snr_db", "peak", "sharpness")


@torch.inference_mode()
def measure_audio(
    blocks: Iterable[Tensor], rig: Rig, times: np.ndarray, rate: float = RATE
) -> dict[str, np.ndarray]:
    """The `audio.*` columns at `times` (T,), from blocks of samples (C, N) that start at time 0.

    The azimuth is missing where no voice is heard, and every column where there is no sound.
    """
    srp = SrpPhat(rig, FREQUENCIES[SPEECH_BAND])
    rows = np.full((len(times), len(_COLUMNS)), np.nan)
    centres = (times * rate - FFT_SIZE / 2) / HOP
    frames = enhanced_frames(blocks, srp.pairs)
    for steps, (cross, levels) in window_means(frames, centres, WINDOW * RATE / HOP):
        weight, speech, noise, log_ratio = levels.unbind(-1)
        peak = srp.peak(srp(torch.view_as_complex(cross)) / weight.clamp_min(1e-20)[:, None])
        voiced = (log_ratio > VOICE_THRESHOLD) & (peak.height > 0)
        azimuth = peak.azimuth.rad2deg().masked_fill(~voiced, torch.nan)
        snr_db = 10 * (speech / noise).log1p() / np.log(10)
        rows[steps] = torch.stack([azimuth, snr_db, peak.height, peak.sharpness], dim=-1).numpy()
    rows[faint_clicks(times, np.isfinite(rows[:, 0]), rows[:, 1]), 0] = np.nan
    return {f"audio.{name}": column for name, column in zip(_COLUMNS, rows.T, strict=True)}


def faint_clicks(times: np.ndarray, active: np.ndarray, snr_db: np.ndarray) -> np.ndarray:
    """(T,): the `active` steps that are faint, and follow under a syllable's worth of sound."""
    heard = np.cumsum(active * np.diff(times, prepend=times[:1]).clip(max=WINDOW))
    in_last_second = heard - np.interp(times - 1, times, heard)
    return active & (snr_db < _FAINT_DB) & (in_last_second < _SYLLABLE)


def enhanced_frames(
    blocks: Iterable[Tensor], pairs: Tensor, band: Tensor = SPEECH_BAND
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each frame, the weighted cross spectra (T, P, F, 2) in `band`, and four means (T, 4).

    These are of the weights, the speech's power, the noise's power and the log-likelihood ratio.
    """
    analyse, last = SpeechAnalyser(), None
    for frames in spectra(blocks):
        frames = frames[..., band]
        power = frames.real.square() + frames.imag.square()
        speech = analyse(power)
        # A bin that has just grown louder holds direct sound, whose echoes are yet to come.
        level = power.mean(dim=1, keepdim=True)
        before = torch.cat([level[:1] if last is None else last, level[:-1]])
        onset, last = (1 - 2 * before / level.clamp_min(1e-12)).clamp_min(0.03), level[-1:]
        # The phase transform would undo a Wiener filter, so its gain weights the bins afterwards.
        weight = (onset * speech.gain.mean(dim=1, keepdim=True)).square()
        cross = torch.view_as_real(phat_cross_spectra(frames, pairs)) * weight[..., None]
        levels = (weight, power * speech.gain.square(), speech.noise, speech.log_ratio)
        yield cross, torch.stack([part.mean(dim=(1, 2)) for part in levels], dim=-1)


def window_means(
    blocks: Iterable[tuple[Tensor, ...]], centres: np.ndarray, width: float
) -> Iterator[tuple[np.ndarray, list[Tensor]]]:
    """Means over `width` frames about each of the sorted `centres`, as the frames come in.

    Yields the indices of the centres that a block completes, and their means of each tensor.
    """
    held: list[Tensor] = []
    first = 0  # the number of the first frame held
    done = int(np.searchsorted(centres, -width / 4))

    def means(until: float) -> Iterator[tuple[np.ndarray, list[Tensor]]]:
        steps = np.arange(done, int(np.searchsorted(centres, until)))
        if len(steps):
            distance = np.abs(centres[steps, None] - first - np.arange(len(held[0])))
            share = torch.tensor(np.clip((width + 1) / 2 - distance, 0, 1), dtype=torch.float32)
            share /= share.sum(dim=1, keepdim=True)
            yield steps, [torch.tensordot(share, part, dims=1) for part in held]

    for block in blocks:
        held = [torch.cat(parts) for parts in zip(held, block, strict=True)] if held else [*block]
        complete = first + len(held[0]) - width / 2 - 1
        yield from means(complete)
        done = max(done, int(np.searchsorted(centres, complete)))
        spent = max(len(held[0]) - int(width) - 3, 0)
        held, first = [part[spent:] for part in held], first + spent
    if held:
        yield from means(first + len(held[0]) + width / 4)
