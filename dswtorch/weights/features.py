"""What a network sees of the measurements themselves: a causal step, with its memory."""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor, nn

_TREND_SECONDS = (0.3, 1.5)
_AGREEMENT_SECONDS = (1.0, 10.0)
_FEATURE_LIMIT = 5.0  # standard deviations; beyond them a network has seen nothing
_FAR = 200.0  # deviations of a stream's noise; all that is farther looks the same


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
            "trend_rates": -1 / torch.tensor(_TREND_SECONDS)[:, None],
            "agreement_rates": -1 / torch.tensor(_AGREEMENT_SECONDS)[:, None],
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)
        self.pairs = tuple(pairs)
        self._memory_sizes = [count] * 4 + [2 * count, 2 * len(pairs)]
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

    def standardized(self, columns: Tensor) -> Tensor:
        """`columns` (..., F) in the training data's deviations from its mean."""
        return ((columns - self.mean) / self.spread).clamp(-_FEATURE_LIMIT, _FEATURE_LIMIT)

    def forward(
        self, memory: Tensor, row: tuple[Tensor, Tensor, Tensor, Tensor | None]
    ) -> tuple[Tensor, Tensor]:
        """A step of `scan`: the new memory, which starts as zeros, and the inputs (B, size).

        The row is `measured` (B, C), `columns` (B, F), `dt` (B,), and the `noise` (B, C) in which
        to measure, or None for the training data's usual jumps.
        """
        measured, columns, dt, noise = row
        standard = self.standardized(columns).to(dt)
        known = standard == standard
        standard, dt = standard.where(known, 0), dt[:, None]
        if not self.history:
            return memory, (standard if columns.shape[-1] else torch.zeros_like(dt))

        def in_units(difference: Tensor, at: list[int] | slice) -> Tensor:
            difference = self._shortest(difference, self.period.to(dt)[at])
            if noise is None:
                return difference / self.unit[at]
            return (difference / noise[:, at]).clamp(-_FAR, _FAR)

        last, age, seen, speed, trend, standing = memory.split(self._memory_sizes, -1)
        there = measured == measured
        present, held, waited = there.to(dt.dtype), measured.where(there, last), age + dt
        jump = in_units(held - last, slice(None)) * seen
        bend = (jump - speed * dt) * present
        speed = (jump / waited.clamp_min(1e-6)).where(there, speed)
        age, seen = waited * (1 - present), seen.maximum(present)
        trend_keep = (dt[..., None] * self.trend_rates).exp()
        trend = (trend_keep * (trend.unflatten(-1, (2, -1)) + jump[:, None])).flatten(1)

        gap = jump[:, :0]
        if self.pairs:
            left, right = map(list, zip(*self.pairs, strict=True))
            gap = in_units(held[:, left] - held[:, right], left) * seen[:, left] * seen[:, right]
            together = dt * present[:, left] * present[:, right]
            keep = (together[:, None] * self.agreement_rates).exp()
            # Bounded, so that a rival source does not drown a small standing offset.
            soft = (gap / (1 + gap.square() / 64))[:, None]
            standing = (soft + keep * (standing.unflatten(-1, (2, -1)) - soft)).flatten(1)

        signed = torch.cat([3 * jump, 5 * bend, gap, trend, standing], -1).asinh() / 2
        parts = [standard, known.to(dt.dtype), 5 * dt.clamp_max(1), present]
        parts += [(4 * age.clamp_max(10)).log1p() / 2, signed, signed.abs()]
        if self.direction:
            parts += [3 * held.sin(), 3 * (1 - held.cos()).clamp_max(1)]
        return torch.cat([held, age, seen, speed, trend, standing], -1), torch.cat(parts, -1)
