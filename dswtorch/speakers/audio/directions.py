"""Where a sound comes from: GCC-PHAT for a pair of microphones, SRP-PHAT for an array."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dswtorch.speakers.geometry.rig import Rig

MAX_PAIRS = 120  # every pair of 16 microphones; larger arrays use an even selection


def microphone_pairs(count: int) -> Tensor:
    """The pairs (P, 2) to correlate."""
    pairs = torch.combinations(torch.arange(count))
    return pairs[torch.linspace(0, len(pairs) - 1, min(len(pairs), MAX_PAIRS)).round().long()]


def phat_cross_spectra(frames: Tensor, pairs: Tensor) -> Tensor:
    """Spectra (..., C, F) to cross spectra of unit size (..., P, F); 0 where a channel is."""
    phases = frames.sgn()
    firsts = phases.index_select(-2, pairs[:, 0])
    return firsts.mul_(phases.conj_physical().index_select(-2, pairs[:, 1]))


def gcc_phat(cross: Tensor, frequencies: Tensor, lags: Tensor) -> Tensor:
    """The correlation (..., P, L), at most 1, of `cross` (..., P, F) at `lags` (L,) seconds.

    It peaks at the arrival time at a pair's first microphone minus that at its second.
    """
    return torch.view_as_real(cross).flatten(-2) @ _steering(lags[None], frequencies)


class Peak(NamedTuple):
    azimuth: Tensor  # (...) radians
    height: Tensor  # (...) 1 for a lone plane wave, near 0 for noise
    sharpness: Tensor  # (...) by how much it exceeds the best direction over 30° away


class SrpPhat(nn.Module):
    """The steered response power over azimuth, as one matrix product for all frames.

    Each azimuth takes its best elevation, so a speaker above the array is not smeared.
    A line array searches only the side that its rig faces.
    """

    azimuths: Tensor
    pairs: Tensor
    steering: Tensor

    def __init__(
        self,
        rig: Rig,
        frequencies: Tensor,
        step: float = math.radians(2),
        elevations: tuple[float, ...] | None = None,
    ) -> None:
        super().__init__()
        broadside = rig.broadside()
        self.circular = broadside is None
        if broadside is None:
            azimuths = torch.linspace(-math.pi, math.pi, round(math.tau / step) + 1)[:-1]
        else:
            azimuths = broadside + torch.linspace(-0.5, 0.5, round(math.pi / step) + 1) * math.pi
        up = torch.tensor(elevations or _elevations(rig))[:, None]
        towards = torch.stack(
            torch.broadcast_tensors(up.cos() * azimuths.cos(), up.cos() * azimuths.sin(), up.sin())
        )
        pairs = microphone_pairs(len(rig.microphones))
        positions = torch.tensor(rig.microphones - rig.centre, dtype=torch.float32)
        baselines = positions[pairs[:, 1]] - positions[pairs[:, 0]]
        delays = baselines @ towards.flatten(1) / rig.speed_of_sound
        self.register_buffer("azimuths", azimuths)
        self.register_buffer("pairs", pairs)
        self.register_buffer("steering", _steering(delays, frequencies))

    def forward(self, cross: Tensor) -> Tensor:
        """PHAT cross spectra (..., P, F) of `pairs` to the power (..., A) at `azimuths`."""
        power = torch.view_as_real(cross).flatten(-3) @ self.steering
        return power.unflatten(-1, (-1, len(self.azimuths))).amax(dim=-2)

    def peak(self, power: Tensor) -> Peak:
        """The top of each map (..., A), placed between grid points by a parabola."""
        height, index = power.max(dim=-1)
        around = index[..., None] + torch.tensor([-1, 1], device=index.device)
        last = len(self.azimuths) - 1
        # A line array's map is its own mirror image beyond either end.
        around = around % (last + 1) if self.circular else last - (last - around.abs()).abs()
        before, after = power.gather(-1, around).unbind(-1)
        shift = 0.5 * (after - before) / (2 * height - before - after).clamp_min(1e-12)
        azimuth = self.azimuths[index] + shift * (self.azimuths[1] - self.azimuths[0])
        near = (self.azimuths - azimuth[..., None]).cos() > math.cos(math.radians(30))
        rival = power.masked_fill(near, -1).amax(dim=-1)
        return Peak(torch.atan2(azimuth.sin(), azimuth.cos()), height, height - rival)


def _steering(delays: Tensor, frequencies: Tensor) -> Tensor:
    """(P·F·2, G): takes the mean of Re(cross · exp(2πi·f·delay)) for `delays` (P, G)."""
    phase = math.tau * frequencies[:, None] * delays[:, None, :]
    terms = torch.stack([phase.cos(), -phase.sin()], dim=2)
    return terms.flatten(0, 2) / (len(delays) * len(frequencies))


def _elevations(rig: Rig) -> tuple[float, ...]:
    """Only the elevations that the array can tell apart."""
    if rig.broadside() is not None:
        return (0.0,)
    level = np.ptp(rig.microphones[:, 2]) < 1e-3
    return tuple(map(math.radians, (0, 25, 40, 55) if level else range(-45, 46, 15)))
