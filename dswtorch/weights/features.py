"""What a reliability network sees. Every input is causal, and carries its state explicitly."""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor, nn

_TREND_SECONDS = (0.3, 1.5)
_AGREEMENT_SECONDS = (1.0, 10.0)
_FEATURE_LIMIT = 5.0  # standard deviations; beyond them a network has seen nothing


def linear_scan(keep: Tensor, add: Tensor, start: Tensor) -> Tensor:
    """xₜ = keepₜ · xₜ₋₁ + addₜ for all t at once: (B, T, K) each, from `start` (B, K)."""
    reach = 1
    while reach < add.shape[1]:
        later = keep[:, reach:]
        add = torch.cat([add[:, :reach], add[:, reach:].addcmul(later, add[:, :-reach])], 1)
        keep = torch.cat([keep[:, :reach], later * keep[:, :-reach]], 1)
        reach *= 2
    return add.addcmul(keep, start[:, None])


def _before(values: Tensor, start: Tensor) -> Tensor:
    """`values` (B, T, K) one step earlier."""
    return torch.cat([start[:, None], values[:, :-1]], 1)


class Features(nn.Module):
    """Standardised reliability columns and, with `history`, how the measurements behave.

    For each measured number that is: whether it is there and how long it was not, its jump from
    its last value, its change of speed, its distance from its running means, and its gap to the
    same number in each other stream, now and on average.

    Args:
        channels: each measured number's name within its stream. Equal names are compared.
        angular: which of them are angles.
        columns: how many reliability columns there are.
        direction: also show each angle itself, from which a rig's own errors can be learned.
    """

    mean: Tensor
    spread: Tensor
    unit: Tensor
    period: Tensor
    pairs: Tensor
    trend_rates: Tensor
    agreement_rates: Tensor

    def __init__(
        self,
        channels: Sequence[str],
        angular: Sequence[bool],
        columns: int,
        history: bool,
        direction: bool,
    ) -> None:
        super().__init__()
        self.history, self.direction = history, direction and all(angular)
        self.channels, count = list(channels), len(channels)
        pairs = [(i, j) for i, j in combinations(range(count), 2) if channels[i] == channels[j]]
        self.register_buffer("mean", torch.zeros(columns))
        self.register_buffer("spread", torch.ones(columns))
        self.register_buffer("unit", torch.ones(count))
        constants = {
            "period": torch.tensor(angular) * math.tau,
            "pairs": torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T,
            "trend_rates": -1 / torch.tensor(_TREND_SECONDS)[:, None],
            "agreement_rates": -1 / torch.tensor(_AGREEMENT_SECONDS)[:, None],
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)
        self._memory_sizes = [3 * count, 3 * count + 2 * len(pairs)]
        self.memory_size = sum(self._memory_sizes)
        signed = 4 * count + 3 * len(pairs)
        self.size = max(columns, 1)
        if history:
            self.size = 2 * columns + 1 + (2 + 2 * self.direction) * count + 2 * signed

    @torch.no_grad()
    def fit(self, measured: Tensor, columns: Tensor) -> None:
        """Take the scales from training data: `measured` (B, T, C) and `columns` (B, T, F)."""
        columns = columns.flatten(0, 1).double()
        self.mean.copy_(columns.nanmean(0).nan_to_num())
        spread = (columns - self.mean).square().nanmean(0).sqrt()
        self.spread.copy_(spread.where(spread > 1e-12, 1))
        jumps = self._shortest(measured.diff(dim=1), self.period).abs()
        for name in set(self.channels):
            same = [index for index, channel in enumerate(self.channels) if channel == name]
            moved = jumps[..., same][jumps[..., same] > 0]
            self.unit[same] = moved.median().item() if len(moved) else 1.0

    @staticmethod
    def _shortest(difference: Tensor, period: Tensor) -> Tensor:
        """`difference` the short way round where `period` is a full turn, and as it is where 0."""
        return difference - period * (difference / math.tau).round()

    def forward(
        self, measured: Tensor, columns: Tensor, dt: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Inputs (B, T, size) and the new memory.

        From `measured` (B, T, C), `columns` (B, T, F), `dt` (B, T) and `memory` (B, memory_size),
        which starts as zeros.
        """
        standard = ((columns - self.mean) / self.spread).clamp(-_FEATURE_LIMIT, _FEATURE_LIMIT)
        known = standard == standard
        standard, dt = standard.where(known, 0), dt[..., None]
        if not self.history:
            return (standard if columns.shape[-1] else torch.zeros_like(dt)), memory

        first_memory, second_memory = memory.split(self._memory_sizes, -1)
        there = measured == measured
        present = there.to(dt.dtype)
        absent = 1 - present
        first = linear_scan(
            torch.cat([absent] * 3, -1),
            torch.cat([measured.where(there, 0), absent * dt, present], -1),
            first_memory,
        )
        held, age, seen = first.chunk(3, -1)
        held_before, age_before, seen_before = _before(first, first_memory).chunk(3, -1)
        jump = self._shortest(held - held_before, self.period) * seen_before / self.unit
        waited = (age_before + dt).clamp_min(1e-6)

        left, right = self.pairs
        gap = self._shortest(held[..., left] - held[..., right], self.period[left])
        gap = gap * seen[..., left] * seen[..., right] / self.unit[left]
        together = present[..., left] * present[..., right]
        trend_keep = (dt[..., None] * self.trend_rates).exp().expand(-1, -1, -1, jump.shape[-1])
        gap_keep = ((dt * together)[:, :, None] * self.agreement_rates).exp()
        # Bounded, so that a rival source does not drown a small standing offset.
        soft_gap = (gap / (1 + gap.square() / 64))[:, :, None]
        second = linear_scan(
            torch.cat([absent, trend_keep.flatten(2), gap_keep.flatten(2)], -1),
            torch.cat(
                [
                    jump / waited,
                    (trend_keep * jump[:, :, None]).flatten(2),
                    ((1 - gap_keep) * soft_gap).flatten(2),
                ],
                -1,
            ),
            second_memory,
        )
        count = jump.shape[-1]
        bend = (jump - _before(second, second_memory)[..., :count] * dt) * present
        signed = torch.cat([3 * jump, 5 * bend, gap, second[..., count:]], -1).asinh() / 2
        parts = [standard, known.to(dt.dtype), 5 * dt.clamp_max(1), present]
        parts += [(4 * age.clamp_max(10)).log1p() / 2, signed, signed.abs()]
        if self.direction:
            parts += [3 * held.sin(), 3 * (1 - held.cos()).clamp_max(1)]
        return torch.cat(parts, -1), torch.cat([first[:, -1], second[:, -1]], -1)
