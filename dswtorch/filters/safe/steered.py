"""The DSW-EKF that a network steers, on a lead that the floor holds.

Two bounds hold whatever the network says. A row that no hypothesis of the floor explains has
weight 0. And the belief stays within `reach` of the floor's, which one wild row does not widen.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dswtorch.filters import steps
from dswtorch.filters.safe.sensing import Model, Observed, Rowwise, Surprise, bare, update
from dswtorch.filters.steps import Belief
from dswtorch.filters.weighting import NIS_SCALE, SoftmaxWeights, apply_rule


class Orders(NamedTuple):
    """For one stream, (B, J) each. A set's slopes are (B, J, 2): above zero, and below."""

    logits: Rowwise
    slopes: Rowwise
    support: Rowwise


class Row(NamedTuple):
    dt: Tensor  # (B,)
    control: Tensor | None  # (B, Du)
    streams: tuple[Observed, ...]
    orders: tuple[Orders, ...]
    log_noise: Tensor  # (B, M)
    process_scale: Tensor  # (B,)
    floor: Belief  # (B,)
    reach: Tensor  # (B,): a squared distance
    adopt: Tensor  # (B,): the share of the way to the floor's belief that it goes in any case


class Result(NamedTuple):
    belief: Belief
    weights: tuple[Rowwise, ...]  # (B, J)
    adopted: Tensor  # (B,)


def _slope(orders: Orders, surprise: Surprise) -> Tensor:
    slopes = bare(orders.slopes)
    if slopes.ndim == 2:
        return slopes
    return slopes[..., 0].where(surprise.residual[..., 0, 0] > 0, slopes[..., 1])


class Steered(nn.Module):
    """A step of `scan`. `reject` and `mask` are those of `SoftmaxWeights`."""

    def __init__(self, model: Model, reject: bool, mask: bool) -> None:
        super().__init__()
        self.model, self.reject, self.mask = model, reject, mask

    def forward(self, belief: Belief, row: Row) -> tuple[Belief, Result]:
        model = self.model
        belief = steps.predict(belief, model.motion, row.dt, row.control, row.process_scale)
        belief = Belief(belief.mean[:, None], belief.root[:, None])
        precision = (-row.log_noise).exp()[..., None, None].unbind(1)
        surprises = model.confront(row.streams, belief)
        nis = [
            s.scaled(p.sqrt()).misfit()[0][..., 0]
            for s, p in zip(surprises, precision, strict=True)
        ]
        weights, gains = self._weigh(row, nis, surprises)
        scaled = [
            w[..., None] * gain * p for w, gain, p in zip(weights, gains, precision, strict=True)
        ]
        mean, root = (part[:, 0] for part in update(model, belief, row.streams, surprises, scaled))

        away = model.wrapped(mean - row.floor.mean)
        squared = away[:, : model.motion.dims].square().sum(-1)
        kept = ((1 - row.adopt) * (row.reach / squared.maximum(row.reach)).sqrt())[:, None]
        parts = (
            (kept + 1e-9).sqrt()[..., None] * root,
            (1 + 1e-6 - kept).sqrt()[..., None] * row.floor.root,
        )
        belief = Belief(
            model.wrapped(row.floor.mean + kept * away), steps.triangularize(torch.cat(parts, -1))
        )
        marked = tuple(map(Observed.like, row.streams, weights))
        return belief, Result(belief, marked, 1 - kept[:, 0])

    def _weigh(
        self, row: Row, nis: list[Tensor], surprises: list[Surprise]
    ) -> tuple[list[Tensor], list[float]]:
        """Each stream's weights (B, J) up to 1, and the factor that makes those of no orders 1.

        The plain streams share a softmax. Each row of a set stands against "trust none" alone.
        """
        scores = [
            bare(orders.logits) - _slope(orders, surprise) * (squares / NIS_SCALE).log1p()
            for orders, squares, surprise in zip(row.orders, nis, surprises, strict=True)
        ]
        weights, gains = [score.sigmoid() for score in scores], [2.0] * len(scores)
        if plain := [index for index, stream in enumerate(row.streams) if not stream.is_set]:
            rule = SoftmaxWeights(
                torch.cat([scores[i] for i in plain], 1), None, self.reject, self.mask
            )
            heard = torch.cat([bare(row.orders[i].support) > 0 for i in plain], 1)
            for index, share in zip(plain, apply_rule(rule, None, heard).split(1, 1), strict=True):
                weights[index], gains[index] = share, len(plain) + self.reject
        return [
            w * bare(orders.support) for w, orders in zip(weights, row.orders, strict=True)
        ], gains
