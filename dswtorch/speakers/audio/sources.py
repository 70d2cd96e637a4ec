"""Several sound sources at once: a few directions a frame, and a few delays a microphone pair."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import pdist
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.speakers.audio.directions import MAX_PAIRS, SrpPhat, gcc_phat
from dswtorch.speakers.audio.measurements import VOICE_THRESHOLD, Hearing
from dswtorch.speakers.audio.spectra import FFT_SIZE, FREQUENCIES, HOP, SPEECH_BAND
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.sound import RATE

METHODS = ("auto", "srp", "music")
PEAKS = 3  # of a frame's directions, and of a pair's delays
_DELAY_PAIRS = 12  # an array's widest pairs; the narrow ones cannot tell two voices apart
_SMALL_ARRAY = 0.12  # metres across: only high frequencies then tell two voices apart
_WIDE_BAND = (FREQUENCIES >= 1000) & (FREQUENCIES <= 7500)
_LAG_STEP = 0.25 / RATE
_LOWEST_SRP, _LOWEST_MUSIC, _LOWEST_GCC = 0.12, 0.1, 0.1
_LEAST_GAP = math.radians(15)  # a direction nearer to a stronger one is a part of it
_LEAST_SHARE = 0.3  # of the highest direction's score


class Peaks(NamedTuple):
    """The tops of some curves, highest first. Both are (..., PEAKS), NaN where there are fewer."""

    place: Tensor
    height: Tensor


class Sources(NamedTuple):
    """What one array hears at T times. There are no peaks where there is no voice."""

    directions: Peaks  # (T, PEAKS) azimuths
    delays: Peaks  # (T, P, PEAKS) seconds


class SourceListener(Hearing):
    """Hears blocks of samples (C, N) of the one compact array in `rig`, at `rate` from time 0."""

    def __init__(self, rig: Rig, method: str = "auto", rate: float = RATE) -> None:
        if method not in METHODS:
            raise InputError(f"directions must be one of {', '.join(METHODS)}, not {method!r}")
        small = pdist(rig.microphones).max() < _SMALL_ARRAY
        suits_music = 3 <= math.comb(len(rig.microphones), 2) <= MAX_PAIRS
        if method == "auto":
            method = "music" if small and suits_music else "srp"
        if method == "music" and not suits_music:
            raise InputError(f"{rig.source}: directions=music needs arrays of 3 to 16 microphones")
        band = _WIDE_BAND if small else SPEECH_BAND
        super().__init__(rig, rate, band)
        self._frequencies = FREQUENCIES[band]
        self._waves = _plane_waves(self._srp)
        self._directions = srp_directions if method == "srp" else music_directions
        self._threshold = VOICE_THRESHOLD * SPEECH_BAND.sum() / band.sum()
        receivers = rig.microphones[self._srp.pairs.numpy()]
        reach = np.linalg.norm(receivers[:, 0] - receivers[:, 1], axis=1) / rig.speed_of_sound
        self._widest = np.sort(np.argsort(-reach.round(9), kind="stable")[:_DELAY_PAIRS])
        self.receivers = receivers[self._widest]
        steps = math.ceil(reach.max() / _LAG_STEP) + 2
        self._lags = torch.arange(-steps, steps + 1) * _LAG_STEP
        self._possible = torch.from_numpy(reach[self._widest, None]).float() + _LAG_STEP

    @torch.inference_mode()
    def measure(self, times: np.ndarray) -> Sources:
        """What is heard at `times` (T,), which follow those of the last call."""
        directions = torch.full((2, len(times), PEAKS), torch.nan)
        delays = torch.full((2, len(times), len(self.receivers), PEAKS), torch.nan)
        centres = (times * self._rate - FFT_SIZE / 2) / HOP
        if len(rows := np.flatnonzero(self._windows.covers(centres))):
            cross, levels = self._windows.means(centres[rows])
            voiced = levels[:, 3] > self._threshold
            rows, weight = rows[voiced.numpy()], levels[voiced, 0].clamp_min(1e-12)
        if len(rows):
            cross = torch.view_as_complex(cross[voiced]) / weight[:, None, None]
            directions[:, rows] = torch.stack(self._directions(self._srp, self._waves, cross))
            curves = gcc_phat(cross[:, self._widest], self._frequencies, self._lags)
            found = find_peaks(curves, self._lags)
            keep = (found.height > _LOWEST_GCC) & (found.place.abs() <= self._possible)
            delays[:, rows] = torch.stack(found).where(keep, torch.nan)
        return Sources(Peaks(*directions), Peaks(*delays))


def find_peaks(curves: Tensor, grid: Tensor, circular: bool = False) -> Peaks:
    """The local maxima of `curves` (..., L) on the even `grid` (L,), refined by parabolas."""
    before, after = curves.roll(1, -1), curves.roll(-1, -1)
    is_top = (curves > before) & (curves >= after)
    if not circular:
        is_top[..., [0, -1]] = False
    height, index = curves.where(is_top, -torch.inf).topk(PEAKS)
    shift = (0.5 * (after - before) / (2 * curves - before - after)).gather(-1, index)
    place = grid[index] + shift * (grid[1] - grid[0])
    return Peaks(*torch.stack([place, height]).where(height.isfinite(), torch.nan))


def srp_directions(srp: SrpPhat, waves: Tensor, cross: Tensor) -> Peaks:
    """SRP-PHAT directions from `cross` (T, P, F), taking out each source before the next is sought.

    A weaker voice is seldom a peak of the first map, and the side lobes of a strong one are.
    """
    found = []
    for _ in range(PEAKS):
        power = torch.view_as_real(cross).flatten(-3) @ srp.steering
        peak = srp.peak(power.unflatten(-1, (-1, len(srp.azimuths))).amax(-2))
        found.append(torch.stack([peak.azimuth, peak.height]))
        wave = waves[power.argmax(-1)]
        cross = cross - (cross * wave.conj()).real.mean(-2, keepdim=True).relu() * wave
    return _strongest(Peaks(*torch.stack(found, -1)), _LOWEST_SRP)


def music_directions(srp: SrpPhat, waves: Tensor, cross: Tensor) -> Peaks:
    """NormMUSIC directions (Salvati, Drioli and Foresti, 2014) from `cross` (T, P, F).

    Each frequency's pseudo-spectrum is scaled to a top of 1, and so has one vote. Speech is sparse,
    so a frequency is taken to hold one voice in a frame, and its vote counts as it is coherent.
    """
    channels = int(srp.pairs.max()) + 1
    covariance = cross.new_zeros(len(cross), cross.shape[2], channels, channels)
    covariance[..., srp.pairs[:, 0], srp.pairs[:, 1]] = cross.mT
    strengths, vectors = torch.linalg.eigh(covariance, UPLO="U")  # a diagonal would only shift them
    # The first pairs are (0, 1), (0, 2), ...: each microphone's phase against the first.
    against_first = waves[:, : channels - 1].conj()
    steering = torch.cat([torch.ones_like(against_first[:, :1]), against_first], 1)
    match = torch.einsum("tfc,gcf->tfg", vectors[..., -1].conj(), steering)
    misfit = (1 - (match.real.square() + match.imag.square()) / channels).clamp_min(1e-4)
    votes = strengths[..., -1].relu().sqrt()
    votes = votes / votes.sum(-1, keepdim=True).clamp_min(1e-12)
    power = (votes[..., None] * misfit.amin(-1, keepdim=True) / misfit).sum(1)
    power = power.unflatten(-1, (-1, len(srp.azimuths))).amax(-2)
    power = power - power.median(-1, keepdim=True).values
    return _strongest(find_peaks(power, srp.azimuths, srp.circular), _LOWEST_MUSIC)


def _plane_waves(srp: SrpPhat) -> Tensor:
    """The cross spectra (G, P, F) of a lone source in each direction that `srp` searches."""
    parts = srp.steering.T.reshape(srp.steering.shape[1], len(srp.pairs), -1, 2)
    return torch.view_as_complex(parts.contiguous()).sgn()


def _strongest(peaks: Peaks, lowest: float) -> Peaks:
    keep = (peaks.height > lowest) & (peaks.height > _LEAST_SHARE * peaks.height[..., :1])
    close = (peaks.place[..., None] - peaks.place[..., None, :]).cos() > math.cos(_LEAST_GAP)
    keep &= ~close.tril(-1).any(-1)
    return Peaks(*torch.stack(peaks).where(keep, torch.nan))
