"""Removing late reverberation by weighted prediction error (WPE; Nakatani and others, 2010)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_DELAY = 2  # frames that are left alone: the direct sound and its first reflections
_MOST_COEFFICIENTS = 48
_FRAMES_PER_COEFFICIENT = 4  # with fewer, the filter starts to predict the speech itself
_ITERATIONS = 2
_LOADING = 1e-4


def dereverberate(spectra: Tensor) -> Tensor:
    """`spectra` (F, C, T) less what earlier frames of all channels predict of them."""
    _, channels, frames = spectra.shape
    taps = min(_MOST_COEFFICIENTS, frames // _FRAMES_PER_COEFFICIENT) // channels
    if taps == 0:
        return spectra
    past = torch.cat([pad(spectra, (_DELAY + tap, 0))[..., :frames] for tap in range(taps)], 1)
    identity = torch.eye(taps * channels, device=spectra.device)
    clean = spectra
    for _ in range(_ITERATIONS):
        power = (clean * clean.conj()).real.mean(1, keepdim=True)
        weighted = past * (power + _LOADING * power.mean(-1, keepdim=True) + 1e-12).reciprocal()
        correlation = weighted @ past.mH
        level = correlation.diagonal(dim1=1, dim2=2).real.mean(-1)[:, None, None]
        loaded = correlation + (_LOADING * level + 1e-12) * identity
        clean = spectra - torch.linalg.solve(loaded, weighted @ spectra.mH).mH @ past
    return clean
