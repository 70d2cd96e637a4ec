"""The DSW-EKF that a network steers, on a lead that the floor holds.

Two bounds hold whatever the network says, both in deviations that the floor has measured. A row
that is far from the belief and from every hypothesis of the floor has weight 0. And a belief that
no stream has lately confirmed stays within `reach` of the floor's, or becomes the floor's if a
stream confirms that instead. A control is a witness too, which can put that off for a while.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dswtorch.filters import steps
from dswtorch.filters.safe.sensing import (
    Model,
    Observed,
    Rowwise,
    Surprise,
    bare,
    unreflected,
    update,
)
from dswtorch.filters.safe.watch import Rhythm
from dswtorch.filters.steps import Belief
from dswtorch.filters.weighting import NIS_SCALE, SoftmaxWeights, apply_rule

_GATE = 20.0  # on the normalised squared innovation; the weight is 0 at one and a half times this
_CLOSE = 9.0  # the same, for a row to confirm the belief
_RECENT = 0.3  # ticks: the memory of the share of rows that confirm the belief
_CONFIRMED = 0.25  # the share below which the lead begins to pull
_SILENCE = 0.2  # the power of a stream's freshness with which its word fades


class Memory(NamedTuple):
    belief: Belief
    recent: Tensor  # (B, M): the share of each stream's last rows that were near the belief
    credit: Tensor | None = None  # (B,): the seconds for which it may yet hold out on its control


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
    rhythm: Rhythm
    log_noise: Tensor  # (B, M): of the factor on the learned noise
    floor_noise: Tensor  # (B, M): the same factor that would give the floor's noise
    process_scale: Tensor  # (B,)
    floor: Belief  # (B,)
    confirmed: Tensor  # (B, M): the share of each stream's last rows that the floor explains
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
    """A step of `scan`. `reject` and `mask` are those of `SoftmaxWeights`.

    `patience` is the most `credit` that a memory can gather. With `apart`, no stream's weight
    depends on another's, as suits those that measure different things at their own times.
    """

    def __init__(
        self, model: Model, reject: bool, mask: bool, patience: float = 0.0, apart: bool = False
    ) -> None:
        super().__init__()
        self.model, self.reject, self.mask, self.patience = model, reject, mask, patience
        self.apart = apart

    def forward(self, memory: Memory, row: Row) -> tuple[Memory, Result]:
        model = self.model
        belief = steps.predict(memory.belief, model.motion, row.dt, row.control, row.process_scale)
        belief = Belief(belief.mean[:, None], belief.root[:, None])
        precision = (-row.log_noise).exp()[..., None, None].unbind(1)
        surprises = model.confront(row.streams, belief)
        nis = [
            s.scaled(p.sqrt()).misfit()[0][..., 0]
            for s, p in zip(surprises, precision, strict=True)
        ]
        support, recent = self._admit(belief.mean.detach(), memory.recent, row)
        weights, gains = self._weigh(row, nis, surprises, support)
        precision = ((-row.log_noise).exp() * row.rhythm.fraction)[..., None, None].unbind(1)
        scaled = [
            w[..., None] * gain * p for w, gain, p in zip(weights, gains, precision, strict=True)
        ]
        mean, root = (part[:, 0] for part in update(model, belief, row.streams, surprises, scaled))

        away = model.wrapped(mean - row.floor.mean)
        squared = away[:, : model.motion.dims].square().sum(-1)
        free = self._confirmed(recent, row)
        preferred = (row.confirmed - recent) * row.rhythm.alive * row.rhythm.fresh
        refuted = (4 * preferred.amax(-1) - 1).clamp(0.0, 1.0)
        conceded, credit = self._conceded(row, nis, weights, gains), memory.credit
        if credit is not None and row.control is not None:
            # It holds out no longer than it was confirmed before, so a false start is soon over.
            credit = credit + row.dt * (free - refuted * (1 - free))
            credit = credit.clamp(0.0, self.patience).where(~row.control[:, 0].isnan(), 0)
            refuted, conceded = (x * (1 - credit.clamp_max(1)) for x in (refuted, conceded))
        within = (row.reach / squared.maximum(row.reach)).sqrt() * (1 - refuted)
        stays = (1 - row.adopt) * (1 - conceded)
        kept = (stays * (within + free * (1 - within)))[:, None]
        parts = (
            ((kept * (1 - kept)).clamp_min(1e-12).sqrt() * away)[..., None],  # as in any mixture
            (kept + 1e-9).sqrt()[..., None] * root,
            (1 + 1e-6 - kept).sqrt()[..., None] * row.floor.root,
        )
        belief = Belief(
            model.wrapped(row.floor.mean + kept * away), steps.triangularize(torch.cat(parts, -1))
        )
        marked = tuple(map(Observed.like, row.streams, weights))
        return Memory(belief, recent, credit), Result(belief, marked, 1 - kept[:, 0])

    def _confirmed(self, recent: Tensor, row: Row) -> Tensor:
        """(B,), from 0 to 1. One range or heading fits many places, and so confirms none."""
        words = recent * row.rhythm.alive * row.rhythm.fresh**_SILENCE
        pairs = zip(words.unbind(-1), row.streams, self.model.direct, strict=True)
        locating = [word for word, stream, direct in pairs if direct or stream.is_set]
        best = torch.stack([torch.zeros_like(row.dt), *locating], -1).amax(-1)
        return (2 * best / _CONFIRMED - 1).clamp(0.0, 1.0)

    def _conceded(
        self, row: Row, nis: list[Tensor], weights: list[Tensor], gains: list[float]
    ) -> Tensor:
        """(B,): the weight given to a position that fits the floor, and by no means the belief.

        An update would take such a jump for noise, and creep after it.
        """
        given = [
            (gain * weight * (squares.detach() / _GATE - 1).clamp(0.0, 1.0))[:, 0] * confirmed
            for weight, gain, squares, confirmed, direct in zip(
                weights, gains, nis, row.confirmed.unbind(-1), self.model.direct, strict=True
            )
            if direct
        ]
        return torch.stack([torch.zeros_like(row.dt), *given], -1).amax(-1).clamp_max(1)

    def _admit(self, mean: Tensor, recent: Tensor, row: Row) -> tuple[list[Tensor], Tensor]:
        """How far each stream's rows (B, J) may count, for a predicted `mean` (B, 1, Dx)."""
        surprises = self.model.confront(row.streams, Belief(mean, row.floor.root[:, None]))
        support, shares = [], []
        for m, (stream, surprise) in enumerate(zip(row.streams, surprises, strict=True)):
            squares = surprise.scaled((-row.floor_noise[:, m, None, None] / 2).exp()).misfit()[0]
            near, close = (
                (3 - 2 * squares[..., 0].detach() / gate).clamp(0.0, 1.0) * stream.present
                for gate in (_GATE, _GATE if stream.is_set else _CLOSE)
            )
            count = stream.total(stream.present.to(near.dtype))
            shares.append(stream.total(close) / count.clamp_min(1))
            support.append(near.maximum(bare(row.orders[m].support)) * row.rhythm.alive[:, m, None])
        recent = recent * (-_SILENCE * row.rhythm.gap).exp()
        return support, torch.stack(shares, -1).lerp(recent, (-row.rhythm.span / _RECENT).exp())

    def _weigh(
        self, row: Row, nis: list[Tensor], surprises: list[Surprise], support: list[Tensor]
    ) -> tuple[list[Tensor], list[float]]:
        """Each stream's weights (B, J) up to 1, and the factor that makes those of no orders 1.

        The plain streams share a softmax. Each row of a set stands against "trust none" alone.
        """
        scores = [
            bare(orders.logits) - _slope(orders, surprise) * (squares / NIS_SCALE).log1p()
            for orders, squares, surprise in zip(row.orders, nis, surprises, strict=True)
        ]
        weights, gains = [score.sigmoid() for score in scores], [2.0] * len(scores)
        plain = [index for index, stream in enumerate(row.streams) if not stream.is_set]
        if plain and not self.apart:
            rule = SoftmaxWeights(
                torch.cat([scores[i] for i in plain], 1), None, self.reject, self.mask
            )
            heard = torch.cat([support[i] > 0 for i in plain], 1)
            for index, share in zip(plain, apply_rule(rule, None, heard).split(1, 1), strict=True):
                weights[index], gains[index] = share, len(plain) + self.reject
        residuals = [surprise.residual[:, :, 0] for surprise in surprises]
        direct = map(unreflected, self.model.sensors, residuals, nis)
        return [w * own * x for w, own, x in zip(weights, support, direct, strict=True)], gains
