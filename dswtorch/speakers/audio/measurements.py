"""The audio stream of a sequence table: an azimuth and its reliability at each step.

Each stage takes the sound as it comes, and gives the same whatever the size of its blocks.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from dswtorch.speakers.audio.directions import SrpPhat, phat_cross_spectra
from dswtorch.speakers.audio.spectra import FFT_SIZE, FREQUENCIES, HOP, SPEECH_BAND, Spectra
from dswtorch.speakers.audio.speech import SpeechAnalyser
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.sound import RATE

WINDOW = 0.128  # seconds of sound around a step: fixed, so features mean the same at any rate
VOICE_THRESHOLD = 0.3  # of the mean log-likelihood ratio; steady noise stays under 0.1
COLUMNS = ("audio.azimuth_deg", "audio.snr_db", "audio.peak", "audio.sharpness")
KEPT = 1.0  # seconds of sound, for steps that are asked for late
_FAINT_DB = 6.0
_SYLLABLE = 0.3  # seconds


class Hearing:
    """Hears blocks of samples (C, N) at `rate` from time 0, and keeps their spectra in `band`."""

    def __init__(self, rig: Rig, rate: float, band: Tensor) -> None:
        self._srp, self._rate = SrpPhat(rig, FREQUENCIES[band]), rate
        self._enhance = Enhancer(self._srp.pairs, band)
        self._windows = Windows(WINDOW * RATE / HOP, keep=round(KEPT * RATE / HOP))

    @property
    def complete(self) -> float:
        """The time before which further sound changes no step."""
        return (self._windows.complete * HOP + FFT_SIZE / 2) / self._rate

    @torch.inference_mode()
    def hear(self, block: Tensor) -> None:
        if parts := self._enhance(block):
            self._windows.add(parts)


class Listener(Hearing):
    """Measures the one strongest voice, at the times asked for."""

    def __init__(self, rig: Rig, rate: float = RATE) -> None:
        super().__init__(rig, rate, SPEECH_BAND)
        # In float32 the sums round by the size of the blocks, and between two equal voices a last
        # digit can tip the tracker: the live track would not be the file's.
        self._srp.double()
        self._voiced: deque[tuple[float, float]] = deque()  # when, and for how long
        self._time: float | None = None

    @torch.inference_mode()
    def measure(self, times: np.ndarray) -> np.ndarray:
        """The `COLUMNS` (T, 4) at `times` (T,), which follow those of the last call.

        The azimuth is missing where no voice is heard, and every column where there is no sound.
        """
        rows = np.full((len(times), len(COLUMNS)), np.nan)
        centres = (times * self._rate - FFT_SIZE / 2) / HOP
        if (covered := self._windows.covers(centres)).any():
            cross, levels = self._windows.means(centres[covered], torch.float64)
            weight, speech, noise, log_ratio = levels.unbind(-1)
            power = self._srp(torch.view_as_complex(cross)) / weight.clamp_min(1e-20)[:, None]
            peak = self._srp.peak(power)
            voiced = (log_ratio > VOICE_THRESHOLD) & (peak.height > 0)
            azimuth = peak.azimuth.rad2deg().masked_fill(~voiced, torch.nan)
            snr_db = 10 * (speech / noise).log1p() / np.log(10)
            rows[covered] = torch.stack([azimuth, snr_db, peak.height, peak.sharpness], -1).numpy()
        for time, row in zip(times, rows, strict=True):
            lapse, self._time = min(time - (self._time or time), WINDOW), time
            if np.isfinite(row[0]) and self._voiced_lately(time, lapse) < _SYLLABLE:
                row[0] = np.nan if row[1] < _FAINT_DB else row[0]  # a faint click is no voice
        return rows

    def _voiced_lately(self, time: float, lapse: float) -> float:
        """The seconds of voice in the last second, of which `lapse` end at `time`."""
        self._voiced.append((time, lapse))
        while self._voiced[0][0] <= time - 1 + 1e-6:
            self._voiced.popleft()
        return sum(length for _, length in self._voiced)


def measure_audio(
    blocks: Iterable[Tensor], rig: Rig, times: np.ndarray, rate: float = RATE
) -> dict[str, np.ndarray]:
    """The `audio.*` columns at `times` (T,), from blocks of samples (C, N) that start at time 0."""
    listener, rows, done = Listener(rig, rate), [], 0
    for block in blocks:
        listener.hear(block)
        ready = int(np.searchsorted(times, listener.complete))
        rows.append(listener.measure(times[done:ready]))
        done = ready
    rows.append(listener.measure(times[done:]))
    return dict(zip(COLUMNS, np.concatenate(rows).T, strict=True))


class Enhancer:
    """Blocks of samples (C, N) to weighted cross spectra (T, P, F, 2) in `band`, and means (T, 4).

    These are of the weights, the speech's power, the noise's power and the log-likelihood ratio.
    A channel of zeros is left out. A block that completes no frame gives None.
    """

    def __init__(self, pairs: Tensor, band: Tensor = SPEECH_BAND) -> None:
        self._pairs, self._band = pairs, band
        self._spectra, self._analyse = Spectra(), SpeechAnalyser()
        self._last: Tensor | None = None

    def __call__(self, block: Tensor) -> tuple[Tensor, Tensor] | None:
        if (frames := self._spectra(block)) is None:
            return None
        frames = frames[..., self._band]
        power = frames.real.square() + frames.imag.square()
        live = power.any(dim=2, keepdim=True)
        level = power.sum(dim=1, keepdim=True) / live.sum(dim=1, keepdim=True).clamp_min(1)
        power = power.where(live, level)
        speech = self._analyse(power)
        # A bin that has just grown louder holds direct sound, whose echoes are yet to come.
        before = torch.cat([level[:1] if self._last is None else self._last, level[:-1]])
        onset, self._last = (1 - 2 * before / level.clamp_min(1e-12)).clamp_min(0.03), level[-1:]
        # The phase transform would undo a Wiener filter, so its gain weights the bins afterwards.
        weight = (onset * speech.gain.mean(dim=1, keepdim=True)).square()
        live_pairs = live[:, self._pairs].all(dim=2).float().mean(dim=1, keepdim=True)
        cross = torch.view_as_real(phat_cross_spectra(frames, self._pairs))
        cross = cross * (weight / live_pairs.clamp_min(1e-3))[..., None]
        # What one channel hears alone, or seems to as it is left out, is no voice.
        evidence = speech.log_ratio.mean(dim=2, keepdim=True)
        evidence = evidence.minimum(4 * evidence.median(dim=1, keepdim=True).values.clamp_min(0.05))
        levels = (weight, power * speech.gain.square(), speech.noise, evidence)
        return cross, torch.stack([part.mean(dim=(1, 2)) for part in levels], dim=-1)


class Windows:
    """Means over `width` frames of tensors (T, ...) that come in blocks. Centres count frames.

    Each `add` forgets what only centres more than `keep` before `complete` would need.
    """

    def __init__(self, width: float, keep: int = 0) -> None:
        self._width, self._keep = width, keep
        self._held: list[Tensor] = []
        self._first = self._end = 0  # the numbers of the first frame held, and of the next to come

    @property
    def complete(self) -> float:
        """The centre before which further frames change no mean."""
        return self._end - self._width / 2 - 1

    def add(self, parts: tuple[Tensor, ...]) -> None:
        spent = max(self._end - self._first - int(self._width) - 3 - self._keep, 0)
        pairs = zip(self._held, parts, strict=False)
        self._held = [torch.cat([held[spent:], part]) for held, part in pairs] or [*parts]
        self._first, self._end = self._first + spent, self._end + len(parts[0])

    def covers(self, centres: np.ndarray) -> np.ndarray:
        """(K,): whether frames are held about each of `centres` (K,)."""
        reach = self._width / 4
        return (centres >= self._first - reach) & (centres < self._end + reach) & bool(self._held)

    def means(self, centres: np.ndarray, dtype: torch.dtype = torch.float32) -> list[Tensor]:
        """Of each tensor (K, ...), about the sorted `centres` (K,) that are covered."""
        start = max(int(centres[0] - self._width), self._first)
        distance = np.abs(centres[:, None] - np.arange(start, self._end))
        share = torch.tensor(np.clip((self._width + 1) / 2 - distance, 0, 1), dtype=dtype)
        share /= share.sum(dim=1, keepdim=True)
        parts = (part[start - self._first :].to(dtype) for part in self._held)
        return [torch.tensordot(share, part, dims=1) for part in parts]
