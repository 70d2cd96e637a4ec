"""Whose voice fills each time-frequency bin, judged by the direction from which it arrives.

The model is a mixture of complex angular Gaussians (Ito, Araki and Nakatani, 2016), with a class
for each speaker and one for diffuse noise. The tracks give every class its prior, so the classes
cannot change places from one frequency to the next; EM then adds what the room does to a voice.
"""

import torch
from torch import Tensor

_ITERATIONS = 2
_ROOM_SHARE = 0.1  # of a voice's prior that is diffuse
_PRIOR_FRAMES = 5.0


def voice_masks(spectra: Tensor, steering: Tensor, diffuse: Tensor) -> Tensor:
    """Each speaker's share (S, F, T) of `spectra` (F, C, T); the rest is noise.

    `steering` (S, F, C, P) holds the vectors of P places where a speaker may be, and `diffuse`
    (F, C, C) the coherence of sound that comes from all sides.
    """
    channels = spectra.shape[1]
    diffuse = (diffuse + 0.01 * torch.eye(channels, device=diffuse.device)).to(spectra.dtype)
    direct = steering @ steering.mH / steering.shape[-1]
    prior = torch.cat([torch.lerp(direct, diffuse, _ROOM_SHARE), diffuse[None]])
    unit = spectra * ((spectra * spectra.conj()).real.sum(1, keepdim=True) + 1e-20).rsqrt()
    masks, misfit = _expect(unit, prior, spectra.real.new_ones(()))
    for _ in range(_ITERATIONS):
        scatter = channels * (unit * (masks / misfit)[:, :, None]) @ unit.mH
        shapes = (scatter + _PRIOR_FRAMES * prior) / (masks.sum(-1) + _PRIOR_FRAMES)[
            ..., None, None
        ]
        # A speaker is active in all bands of a frame at once, or in none.
        masks, misfit = _expect(unit, shapes, masks.mean(1, keepdim=True) + 1e-3)
    return masks[:-1]


def _expect(unit: Tensor, shapes: Tensor, activity: Tensor) -> tuple[Tensor, Tensor]:
    """The classes' probabilities and zᴴ B⁻¹ z, both (K, F, T), for `shapes` B (K, F, C, C)."""
    root = torch.linalg.cholesky(shapes)
    whitened = root.inverse() @ unit
    misfit = (whitened * whitened.conj()).real.sum(2) + 1e-9
    log_volume = 2 * root.diagonal(dim1=2, dim2=3).real.log().sum(-1, keepdim=True)
    return (activity.log() - unit.shape[1] * misfit.log() - log_volume).softmax(0), misfit
