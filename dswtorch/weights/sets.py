"""One network for every row of a set, which weighs each in the light of the others."""

import torch
from torch import Tensor, nn

from dswtorch.weights.evidence import squashed
from dswtorch.weights.features import Features
from dswtorch.weights.networks import silent_layer


class SetNetwork(nn.Module):
    """Knows no row by its name or its place in the set.

    Args:
        numbers: how many numbers a row measures.
        columns: how many reliability columns it has.
    """

    def __init__(self, numbers: int, columns: int, hidden: int) -> None:
        super().__init__()
        self.scales = Features([], [], columns, history=False, direction=False)
        self.encoder = nn.Sequential(nn.Linear(2 * numbers + 2 * columns + 2, hidden), nn.SiLU())
        self.context = nn.Linear(hidden + 2, hidden)
        self.own = nn.Linear(hidden, hidden)
        self.head = nn.Sequential(nn.SiLU(), silent_layer(hidden, 2 + numbers))

    def forward(
        self, residuals: Tensor, columns: Tensor, floor: Tensor, present: Tensor, log_noise: Tensor
    ) -> Tensor:
        """(B, T, J, 2 + numbers): each row's logit, slope and correction.

        From its `residuals` (B, T, J, numbers), its `columns` (B, T, J, F), what the `floor`
        (B, T, J, 2) made of it, whether it is `present` (B, T, J), and `log_noise` (B, T).
        """
        standard = self.scales.standardized(columns).to(self.scales.mean)
        known, signed = standard == standard, squashed(residuals.to(standard))
        parts = [signed, signed.abs(), standard.where(known, 0), known.to(signed), floor.to(signed)]
        encoded = self.encoder(torch.cat(parts, -1))
        count = present.sum(2, keepdim=True).clamp_min(1).to(signed)
        pooled = encoded.where(present[..., None], 0).sum(2) / count
        context = self.context(
            torch.cat([pooled, count.log(), log_noise[..., None].to(signed) / 4], -1)
        )
        return self.head(self.own(encoded) + context[:, :, None])
