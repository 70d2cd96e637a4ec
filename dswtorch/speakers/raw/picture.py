"""Grey pictures as a room, with the source's template shifted sideways in front of it.

The paper's hidden source leaves a flat grey picture, and its template covers the whole one; in
a furnished room that template learns the furniture and never moves. Here the room is a picture
of its own, and a learned mask says which pixels the template covers.

Every sum over shifts is a correlation along the rows, done by FFT with zero padding, so that
the part of a template that leaves the picture does not come back on the other side.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import avg_pool1d, pad

from dswtorch.errors import InputError
from dswtorch.structure.densities import average, log_normal

CHUNK = 16  # frames at once: small enough for the cache, and memory does not grow with length
SAMPLE = 200  # frames from which the first guess is made
LEAST_VARIANCE = (2 / 255) ** 2
LEAST_CLUTTER = 1e-3
MASK_GAIN = 0.5  # nats a frame by which a pixel must beat the room to join the template


@dataclass(frozen=True)
class PictureModel:
    """Brightness runs from 0 to 1. At location l, the template's middle lies on column l."""

    template: Tensor  # (H, K) mean brightness
    variance: Tensor  # (H, K) appearance and camera noise, of which the data shows only the sum
    mask: Tensor  # (H, K) 1 where the template covers the room
    room: Tensor  # (H, W)
    noise: Tensor  # () variance about the room
    clutter: Tensor  # () the chance that an uncovered pixel shows something else, uniformly

    @classmethod
    def initial(cls, pictures: Tensor) -> Self:
        """From uint8 pictures (T, H, W): the room is what stays, the source what moves most."""
        sample = _brightness(pictures[:: -(-len(pictures) // SAMPLE)])
        width = sample.shape[-1]
        room = sample.median(0).values
        difference = (sample - room).abs()
        noise = ((1.5 * difference.median()) ** 2).clamp_min(LEAST_VARIANCE)
        moving = (difference > 5 * noise.sqrt()).to(sample)
        profile = moving.sum(1, keepdim=True)
        for _ in range(2):  # a triangular window peaks at the middle of a body, a flat one not
            profile = avg_pool1d(profile, width // 16 * 2 + 1, 1, width // 16)
        mass, centres = profile[:, 0].max(-1)
        shown = mass > 0.3 * mass.quantile(0.9)
        half = width // 4
        columns = centres[shown, None, None] + torch.arange(2 * half + 1, device=sample.device)
        aligned, covered = (
            pad(frames[shown], (half, half), value=torch.nan).take_along_dim(columns, -1)
            for frames in (sample, moving)
        )
        mask = (covered.nanmean(0) > 0.5).to(sample)
        if not mask.any():
            raise InputError("nothing moves across the picture, so there is no source to learn")
        template = aligned.nanmedian(0).values
        spread = 1.5 * (aligned - template).abs().nanmedian(0).values
        variance = spread.nan_to_num() ** 2 + 4 * noise
        return cls(template.nan_to_num(), variance, mask, room, noise, moving.mean())

    def evidence(self, pictures: Tensor) -> tuple[Tensor, Tensor]:
        """Log-likelihoods of pictures (T, H, W): (T, W) if visible at each column, (T,) if not."""
        precision = self.mask / self.variance
        constant = self.mask * log_normal(self.template, self.variance)
        factors = torch.stack([precision * self.template, -precision / 2, -self.mask, constant])
        kernels = self._template_spectrum(factors).conj().resolve_conj()
        inside = (self._spectrum(torch.ones_like(self.room)) * kernels[3]).sum(0)
        visible, hidden = [], []
        for _, terms in self._terms(pictures):
            gain = (self._spectrum(terms) * kernels[:3]).sum((1, 2)) + inside
            hidden.append(terms[:, 2].sum((1, 2)))
            visible.append(self._signal(gain)[:, : pictures.shape[-1]] + hidden[-1][:, None])
        return torch.cat(visible), torch.cat(hidden)

    def refit(self, pictures: Tensor, visible_at: Tensor) -> Self:
        """The M step, from the posterior (T, W) of being visible at each column."""
        shifts = self._spectrum(visible_at)
        return self._refit_template(pictures, shifts)._refit_room(pictures, shifts)

    def _refit_template(self, pictures: Tensor, shifts: Tensor) -> Self:
        back = shifts.conj().resolve_conj()
        sums = back.new_zeros(3, len(self.room), back.shape[-1])
        for frames, terms in self._terms(pictures):
            sums += (self._spectrum(terms) * back[frames, None, None]).sum(0)
        total, squares, room = self._in_template(sums)
        count = self._in_template(self._spectrum(torch.ones_like(self.room)) * back.sum(0))
        template = average(total, count, self.template)
        scatter = average(squares - total * template, count, self.variance)
        variance = scatter.clamp_min(LEAST_VARIANCE)
        own = -0.5 * (scatter / variance + (2 * torch.pi * variance).log())
        gain = own - average(room, count, own)
        # A pixel of blank wall fits as well either way. Kept out, it does not spoil the match
        # in front of other things; and leaving it as it is cannot lower the likelihood.
        mask = (gain > MASK_GAIN * (1 - self.mask)).to(gain)
        return replace(self, template=template, variance=variance, mask=mask)

    def _refit_room(self, pictures: Tensor, shifts: Tensor) -> Self:
        mask = self._template_spectrum(self.mask)
        sums = self.room.new_zeros(4, *self.room.shape)
        for frames in _chunks(len(pictures)):
            brightness = _brightness(pictures[frames])
            covered = self._signal(shifts[frames, None] * mask)[..., : pictures.shape[-1]]
            uncovered = (1 - covered).clamp_min_(0)
            density = self._room_density(brightness)
            weight = uncovered * (1 - self.clutter / density)
            parts = uncovered, weight, weight * brightness, weight * brightness**2
            sums += torch.stack([part.sum(0) for part in parts])
        seen, count, total, squares = sums
        room = average(total, count, self.room)
        scatter = (squares - 2 * room * total + room**2 * count).sum() / count.sum()
        clutter = (1 - count.sum() / seen.sum()).clamp_min(LEAST_CLUTTER)
        return replace(self, room=room, noise=scatter.clamp_min(LEAST_VARIANCE), clutter=clutter)

    def _terms(self, pictures: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """(CHUNK, 3, H, W) brightness, its square, and its log density as part of the room."""
        for frames in _chunks(len(pictures)):
            brightness = _brightness(pictures[frames])
            log_room = self._room_density(brightness).log_()
            yield frames, torch.stack([brightness, brightness**2, log_room], 1)

    def _room_density(self, brightness: Tensor) -> Tensor:
        gaussian = log_normal(brightness - self.room, self.noise).clamp_min_(-100).exp_()
        return (1 - self.clutter) * gaussian + self.clutter

    @property
    def _half(self) -> int:
        return self.template.shape[-1] // 2

    @property
    def _length(self) -> int:
        return next_fast_len(self.room.shape[-1] + self._half, real=True)

    def _spectrum(self, rows: Tensor) -> Tensor:
        return rfft(rows, self._length)

    def _signal(self, spectrum: Tensor) -> Tensor:
        return irfft(spectrum, self._length)

    def _template_spectrum(self, rows: Tensor) -> Tensor:
        """With the template's middle at column 0."""
        return rfft(pad(rows, (0, self._length - rows.shape[-1])).roll(-self._half, -1))

    def _in_template(self, spectrum: Tensor) -> Tensor:
        return self._signal(spectrum).roll(self._half, -1)[..., : self.template.shape[-1]]


def _brightness(pictures: Tensor) -> Tensor:
    return pictures.double() / 255


def _chunks(frames: int) -> Iterator[slice]:
    return (slice(first, first + CHUNK) for first in range(0, frames, CHUNK))
