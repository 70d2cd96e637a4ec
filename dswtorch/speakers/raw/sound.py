"""Two microphones that hear one Gaussian signal, the second after a delay, or only noise.

With the signal integrated out, each frequency of a frame is a complex Gaussian pair whose
covariance is [[p₁, c·exp(iωτ)], [c·exp(−iωτ), p₂]]. In the paper's terms c = λ₁λ₂/η and
pᵢ = λᵢ²/η + 1/νᵢ. Its signal is white and of one loudness; speech is neither, so here p and c
differ between frequency bands and between a few levels of loudness.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.fft import irfft, rfft

from dswtorch.errors import InputError
from dswtorch.structure.densities import NEGLIGIBLE_COUNT, average, log_normal

CHUNK = 64
BANDS = 16
LEVELS = 4
OVERSAMPLING = 4  # delays tried per sample
ECHOES = (0.01, 0.8)  # the least and the most of the audible frames in which an echo wins
LEAST_POWER = 1e-12  # below 16-bit rounding, for digital silence
MOST_COHERENT = 0.999


class _Frames(NamedTuple):
    power: Tensor  # (T, 2, BANDS) summed over each band
    cross: Tensor  # (T, F) conj(X₁)·X₂
    log_density: Tensor  # (T, LEVELS, D) of the frame and its level, at each delay


@dataclass(frozen=True)
class SoundModel:
    """Delays are those of the second microphone behind the first, in samples."""

    silence: Tensor  # (2, BANDS) power at each microphone without the source
    power: Tensor  # (LEVELS, 2, BANDS) and with it
    shared: Tensor  # (LEVELS, BANDS) the power that both hear
    levels: Tensor  # (LEVELS,) their probabilities
    line: Tensor  # (2,) the mean delay is line[0] + line[1] · location
    scatter: Tensor  # (LEVELS,) its variance
    echoes: Tensor  # () the chance that the delay is instead an echo's, wherever the source is
    echo_scatter: Tensor  # () the variance of those delays about 0
    reach: int  # the longest delay

    @classmethod
    def initial(cls, sound: Tensor, reach: int) -> Self:
        """From frames (T, 2, N): the quietest are silence, and the delay is anywhere."""
        if not 0 < reach < sound.shape[-1] / 4 or sound.shape[-1] < 4 * BANDS:
            raise InputError(
                f"frames of {sound.shape[-1]} samples are too short for delays of up to {reach}"
            )
        bands = _bands(sound)
        power = torch.cat([_spectra(part, bands)[0] for part in sound.split(CHUNK)])
        power = (power / bands.sum(0)).clamp_min(LEAST_POWER)
        for microphone, heard in enumerate((power > LEAST_POWER).any(2).any(0), 1):
            if not heard:
                raise InputError(f"microphone {microphone} is silent throughout")
        loudness = power.mean((1, 2))
        quiet = loudness <= 2 * loudness.quantile(0.05)
        order = loudness.argsort()[min(int(quiet.sum()), len(sound) * 3 // 4) :]
        loud = torch.stack([power[part].mean(0) for part in order.tensor_split(LEVELS)])
        levels = power.new_full((LEVELS,), 1 / LEVELS)
        shared, scatter = loud.prod(1).sqrt() / 2, power.new_tensor(reach**2 / 4)
        silence, line, echoes = power[quiet].mean(0), power.new_zeros(2), power.new_tensor(0.2)
        direct = scatter.repeat(LEVELS) / 4
        return cls(silence, loud, shared, levels, line, direct, echoes, scatter, reach)

    @property
    def delays(self) -> Tensor:
        """(D,) the delays that are summed over."""
        return self._lags().to(self.line) / OVERSAMPLING

    def evidence(self, sound: Tensor, cells: int) -> tuple[Tensor, Tensor]:
        """Log-likelihoods of frames (T, 2, N): (T, cells) if audible from there, (T,) if not."""
        prior, counts = self._direct(cells) + self._echo(), _bands(sound).sum(0)
        audible, silent = [], []
        for frames in self._frames(sound):
            log_density = frames.log_density.flatten(1)
            peak = log_density.amax(-1, keepdim=True)
            audible.append((_exp(log_density - peak) @ prior.flatten(1).T).log() + peak)
            cost = frames.power / self.silence + counts * (torch.pi * self.silence).log()
            silent.append(-cost.sum((1, 2)))
        return torch.cat(audible), torch.cat(silent)

    def refit(self, sound: Tensor, audible_at: Tensor) -> Self:
        """The M step, from the posterior (T, L) of being audible at each location."""
        bands, direct = _bands(sound), self._direct(audible_at.shape[-1])
        prior = direct + self._echo()
        silence, power, shared, levels, reached = map(
            torch.zeros_like, (self.silence, self.power, self.shared, self.levels, direct)
        )
        for frames, located in zip(self._frames(sound), audible_at.split(CHUNK), strict=True):
            density = _exp(frames.log_density - frames.log_density.amax((1, 2), keepdim=True))
            located_share = located / torch.einsum("tkd,lkd->tl", density, prior)
            reached += torch.einsum("tl,tkd->lkd", located_share, density)
            posterior = density * torch.einsum("tl,lkd->tkd", located_share, prior)
            spread = posterior.new_zeros(*posterior.shape[:2], OVERSAMPLING * sound.shape[-1])
            spread[..., self._lags()] = posterior
            undo_delay = rfft(spread)[..., 1 : len(bands) + 1].conj()
            shared += (frames.cross[:, None] * undo_delay).real.sum(0) @ bands
            power += torch.einsum("tk,tmb->kmb", posterior.sum(-1), frames.power)
            silence += torch.einsum("t,tmb->mb", (1 - located.sum(-1)).clamp_min(0), frames.power)
            levels += posterior.sum((0, 2))
        counts, silent_frames = bands.sum(0), len(sound) - levels.sum()
        power = average(power, levels[:, None, None] * counts, self.power).clamp_min(LEAST_POWER)
        shared = average(shared, levels[:, None] * counts, self.shared).clamp_min(0)
        return replace(
            self._refit_delays(reached * direct, reached.sum((0, 1)) * self._echo()),
            silence=average(silence, silent_frames * counts, self.silence).clamp_min(LEAST_POWER),
            power=power,
            shared=shared.minimum(MOST_COHERENT * power.prod(1).sqrt()),
            levels=average(levels, levels.sum(), self.levels),
        )

    def _refit_delays(self, direct: Tensor, echoed: Tensor) -> Self:
        """From the expected counts of direct delays (L, LEVELS, D) and of echoes (D,)."""
        total = direct.sum()
        if total < NEGLIGIBLE_COUNT:
            return self
        pairs, locations = (direct / self.scatter[:, None]).sum(1), torch.arange(len(direct))
        pairs, locations = pairs / pairs.sum(), locations.to(pairs)
        location, delay = pairs.sum(1) @ locations, pairs.sum(0) @ self.delays
        across, lag = locations - location, self.delays - delay
        slope = average(across @ pairs @ lag, pairs.sum(1) @ across**2, self.line[1])
        squares = torch.einsum("lkd,ld->k", direct, (lag - slope * across[:, None]) ** 2)
        scatter = average(squares, direct.sum((0, 2)), self.scatter)
        line = torch.stack([delay - slope * location, slope])
        echo_scatter = average(echoed @ self.delays**2, echoed.sum(), self.echo_scatter)
        return replace(
            self,
            line=line,
            scatter=scatter.clamp_min(OVERSAMPLING**-2),
            echoes=(echoed.sum() / (echoed.sum() + total)).clamp(*ECHOES),
            echo_scatter=echo_scatter.clamp_min(1),
        )

    def _direct(self, cells: int) -> Tensor:
        """(L, LEVELS, D) the probability, at each location, of each delay by the direct path."""
        mean = self.line[0] + self.line[1] * torch.arange(cells).to(self.line)
        density = _exp(log_normal(self.delays - mean[:, None, None], self.scatter[:, None]))
        return (1 - self.echoes) * density / OVERSAMPLING

    def _echo(self) -> Tensor:
        """(D,) the probability that an echo gives each delay."""
        return self.echoes * _exp(log_normal(self.delays, self.echo_scatter)) / OVERSAMPLING

    def _frames(self, sound: Tensor) -> Iterator[_Frames]:
        bands, length = _bands(sound), OVERSAMPLING * sound.shape[-1]
        determinant = self.power.prod(1) - self.shared**2
        constant = self.levels.log() - (torch.pi**2 * determinant).log() @ bands.sum(0)
        own, gain = self.power.flip(1) / determinant[:, None], (self.shared / determinant) @ bands.T
        for part in sound.split(CHUNK):
            power, cross = _spectra(part, bands)
            weighted = torch.nn.functional.pad(cross[:, None] * gain, (1, 0))
            correlation = irfft(weighted, length, norm="forward")[..., self._lags()]
            rest = constant - torch.einsum("tmb,kmb->tk", power, own)
            yield _Frames(power, cross, correlation + rest[..., None])

    def _lags(self) -> Tensor:
        most = self.reach * OVERSAMPLING
        return torch.arange(-most, most + 1, device=self.line.device)


def _bands(sound: Tensor) -> Tensor:
    """(F, BANDS) 1 where a frequency is in a band. The real ones, 0 and Nyquist, are left out."""
    count = (sound.shape[-1] - 1) // 2
    band = torch.arange(count, device=sound.device) * BANDS // count
    return torch.nn.functional.one_hot(band).double()


def _spectra(sound: Tensor, bands: Tensor) -> tuple[Tensor, Tensor]:
    spectra = rfft(sound.double(), norm="ortho")[..., 1 : len(bands) + 1]
    return (spectra * spectra.conj()).real @ bands, spectra[:, 0].conj() * spectra[:, 1]


def _exp(exponent: Tensor) -> Tensor:
    """Stops short of the denormal numbers, which are slow."""
    return exponent.clamp_min(-200).exp()
