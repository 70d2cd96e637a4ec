"""One network for every row of a set, which weighs each in the light of the others."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dswtorch.weights.evidence import squashed
from dswtorch.weights.features import Features
from dswtorch.weights.networks import silent_layer


class Said(NamedTuple):
    """For each row, (B, T, J, ...). All start at zero."""

    logit: Tensor
    slopes: Tensor  # (2,): for a residual above and below zero. Reflections only lengthen a range.
    correction: Tensor  # (numbers,)


class SetNetwork(nn.Module):
    """Knows no row by its name or its place in the set.

    Args:
        numbers: how many numbers a row measures.
        columns: how many reliability columns it has.
    """

    def __init__(self, numbers: int, columns: int, hidden: int) -> None:
        super().__init__()
        inputs, outputs = 2 * numbers + 3 * columns, 3 + numbers
        self.scales = Features([], [], columns, history=False, direction=False)
        self.encoder = nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU())
        self.context, self.own = nn.Linear(2 * hidden, hidden), nn.Linear(hidden, hidden)
        self.head = nn.Sequential(nn.SiLU(), silent_layer(hidden, outputs))
        self.direct = silent_layer(inputs, outputs)

    def forward(self, residuals: Tensor, columns: Tensor, present: Tensor) -> Said:
        """From the `residuals` (B, T, J, numbers) that the floor's update left, in its deviations;
        the `columns` (B, T, J, F); and whether a row is `present` (B, T, J).
        """
        standard = self.scales.standardized(columns).to(self.scales.mean)
        there, signed = present[..., None], 2 * squashed(2 * residuals.to(standard))
        known = (standard == standard) & there
        # Receivers differ in how strong they call a signal, but agree on which is the strongest.
        below_best = standard - standard.where(known, -torch.inf).amax(2, keepdim=True)
        parts = [signed, signed.abs(), standard.where(known, 0), (below_best + 1).where(known, 0)]
        inputs = torch.cat([*parts, (~known).to(signed)], -1)
        encoded = self.encoder(inputs)
        mean = encoded.where(there, 0).sum(2) / there.sum(2).clamp_min(1)
        context = self.context(torch.cat([mean, encoded.where(there, -1).amax(2)], -1))
        said = self.direct(inputs) + self.head(self.own(encoded) + context[:, :, None]) / 3
        return Said(said[..., 0], said[..., 1:3], said[..., 3:])
