"""Whether the input is like the training data, and so whether the network has a say."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

_ANYTHING = 1e30
_RARE = 0.002  # the share of the training rows that may lie outside on each side


class Familiarity(nn.Module):
    """The range that training showed of each of some signs. Before `fit`, everything is in range.

    Args:
        margins: for each sign, how far outside its range is quite unlike the training data.
    """

    low: Tensor
    high: Tensor
    margins: Tensor

    def __init__(self, margins: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer("low", torch.full((len(margins),), -_ANYTHING))
        self.register_buffer("high", torch.full((len(margins),), _ANYTHING))
        self.register_buffer("margins", torch.tensor(margins), persistent=False)

    @torch.no_grad()
    def fit(self, signs: Tensor) -> None:
        """From the training data's `signs` (N, S), NaN where one says nothing."""
        bounds = signs.float().nanquantile(signs.new_tensor([_RARE, 1 - _RARE]).float(), 0)
        self.low.copy_(bounds[0].nan_to_num(-_ANYTHING))
        self.high.copy_(bounds[1].nan_to_num(_ANYTHING))

    def strangeness(self, signs: Tensor) -> Tensor:
        """For each of `signs` (..., S): 0 in range or if NaN, rising to 1 at its margin."""
        beyond = (self.low.to(signs) - signs).maximum(signs - self.high.to(signs))
        return (beyond / self.margins.to(signs)).clamp(0, 1).where(signs == signs, 0)
