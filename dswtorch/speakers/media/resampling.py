"""Bringing sound to the rate at which it is analysed, a block at a time."""

from fractions import Fraction

import torch
from torch import Tensor
from torchaudio.transforms import Resample

RATE = 16_000  # everything is analysed at this rate
_MARGIN = 256  # samples of context on each side of a block, more than the filter spans


class Resampler:
    """Blocks (C, N) to what resampling the whole signal gives, with no seam between them."""

    def __init__(self, recorded_rate: int) -> None:
        # The filter grows with the terms of the ratio, so odd rates are only neared.
        ratio = Fraction(RATE, recorded_rate).limit_denominator(1000)
        self.rate = float(recorded_rate * ratio)  # 16 kHz to within 0.05 %
        self._up, self._down = ratio.numerator, ratio.denominator
        self._resample = Resample(self._down, self._up)
        self._periods = -(-_MARGIN // self._down)
        self._held: Tensor | None = None

    def __call__(self, block: Tensor) -> Tensor:
        if self._up == self._down:
            return block
        up, down, periods = self._up, self._down, self._periods
        before = block.new_zeros(len(block), periods * down) if self._held is None else self._held
        held = torch.cat([before, block], dim=1)
        ready = max(held.shape[1] // down - 2 * periods, 0)
        self._held = held[:, ready * down :]
        return self._resample(held)[:, periods * up : (periods + ready) * up]

    def finish(self) -> Tensor | None:
        """The samples that waited for later ones, if any."""
        held, self._held = self._held, None
        return None if held is None else self._resample(held)[:, self._periods * self._up :]
