"""Telling speech from steady noise: the noise estimate, the Wiener gain and voice activity."""

from typing import NamedTuple

import torch
from torch import Tensor

_FLOOR = 1e-10  # of a bin's power, far below the rounding noise of 16-bit sound
_SPEECH_SNR = 10**1.5  # the a-priori SNR assumed wherever speech is present
_OPENING = 6  # frames taken for noise; should they hold a word, the next pause mends that


class Speech(NamedTuple):
    """All (T, C, F)."""

    noise: Tensor  # power
    gain: Tensor  # the Wiener filter, 0 to 1
    log_ratio: Tensor  # log-likelihood of speech against noise alone; its mean detects a voice


class SpeechAnalyser:
    """Takes consecutive blocks of power spectra, and carries its estimates from one to the next.

    The noise is the unbiased MMSE estimate of Gerkmann and Hendriks (2012). The a-priori SNR is
    decision-directed, and the likelihood ratio is that of Sohn, Kim and Sung (1999).
    """

    def __init__(self) -> None:
        self._state: tuple[Tensor, Tensor, Tensor] | None = None
        self._count = 0

    def __call__(self, power: Tensor) -> Speech:
        """Analyse `power` (T, C, F)."""
        # Digital silence is a gap in the recording, and says nothing of the room's noise.
        live = power.sum(dim=(1, 2)) > _FLOOR
        noises, priors = torch.full_like(power, _FLOOR), torch.zeros_like(power)
        if live.any():
            noises[live], priors[live] = self._recurse(power[live])
        gain = priors / (1 + priors)
        return Speech(noises, gain, power / noises * gain - priors.log1p())

    def _recurse(self, power: Tensor) -> tuple[Tensor, Tensor]:
        if self._state is None:
            zeros = torch.zeros_like(power[0])
            self._state = zeros, zeros, zeros
        noise, mean_presence, clean = self._state
        offset = -torch.tensor(_SPEECH_SNR).log1p()
        noises, priors = [], []
        for frame in power:
            self._count += 1
            if self._count <= _OPENING:
                noise = noise.lerp(frame, 1 / self._count).clamp_min(_FLOOR)
                noises.append(noise)
                priors.append(torch.zeros_like(noise))
                continue
            presence = offset.addcdiv(frame, noise, value=_SPEECH_SNR / (1 + _SPEECH_SNR)).sigmoid()
            mean_presence = mean_presence.lerp(presence, 0.1)
            # A bin that always seems to hold speech would never learn of a louder noise.
            presence = torch.where(mean_presence > 0.99, presence.clamp_max(0.99), presence)
            noise = noise.lerp(frame.lerp(noise, presence), 0.2).clamp_min(_FLOOR)
            prior = clean.lerp((frame - noise).relu(), 0.04) / noise
            clean = frame * (prior / (1 + prior)).square()
            noises.append(noise)
            priors.append(prior)
        self._state = noise, mean_presence, clean
        return torch.stack(noises), torch.stack(priors)
