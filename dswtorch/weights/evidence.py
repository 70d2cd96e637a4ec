"""What a network sees of the floor, in units that the floor itself has measured."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dswtorch.filters.safe.member import SCORE_TICKS
from dswtorch.filters.safe.sensing import Model, Observed, Rowwise, bare, deviations, units
from dswtorch.filters.safe.summary import Summary
from dswtorch.filters.safe.watch import Rhythm
from dswtorch.models.motion import Kinematic
from dswtorch.weights.familiarity import Familiarity
from dswtorch.weights.features import Features

UNDRIVEN = "without its control"
_FAR = 200.0  # deviations; all that is farther looks the same
_SETTLED = 30  # reports of a stream, before which its noise is still being found
_RESIDUAL_TICKS = (0.5, 4.0)


class Memory(NamedTuple):
    features: Tensor
    reports: Tensor  # (B, M) so far
    residuals: Tensor  # (B, 2, the plain streams' numbers): their running means
    columns: Tensor  # (B, F): likewise
    strangeness: Tensor  # (B, S): likewise, for each sign
    last: Tensor  # (B, Dx): the floor's mean


class Row(NamedTuple):
    dt: Tensor
    streams: tuple[Observed, ...]
    columns: Tensor  # (B, F): the plain streams' reliability columns
    summary: Summary
    rhythm: Rhythm
    undriven: Tensor  # (B, 1): 1 where the control is missing; (B, 0) for a model without one


class Seen(NamedTuple):
    inputs: Tensor  # (B, I)
    signs: Tensor  # (B, S), for `Familiarity`
    strangeness: Tensor  # (B, S)


def squashed(values: Tensor) -> Tensor:
    """Deviations on a scale that is linear near 0, logarithmic beyond, and bounded."""
    return values.clamp(-_FAR, _FAR).asinh() / 2


class Evidence(nn.Module):
    """A step of `scan`.

    Args:
        streams: their names, and `plain` which of them are not sets.
        columns: the whole names of the plain streams' reliability columns.
        numbers: how many numbers each plain stream measures.
        any_rate: no rate is strange, as the steered filter allows for it by itself.
        driven: the model has a control.
    """

    def __init__(
        self,
        model: Model,
        features: Features,
        streams: list[str],
        numbers: dict[str, int],
        columns: list[str],
        any_rate: bool = False,
        driven: bool = False,
    ) -> None:
        super().__init__()
        self.model, self.features = model, features
        self.plain = [streams.index(name) for name in numbers]
        self.numbers = list(numbers.values())
        self.owned = [[i for i, c in enumerate(columns) if c.startswith(f"{s}.")] for s in numbers]
        signs = {"its rate": 1e3 if any_rate else 0.7, "the target's agility": 0.5}
        signs |= {f"the noise of {stream}": 3.0 for stream in streams}
        signs |= {f"{stream} without its reliability columns": 0.5 for stream in numbers}
        signs |= dict.fromkeys(columns, 2.0) | ({UNDRIVEN: 0.5} if driven else {})
        self.signs, self.familiarity = list(signs), Familiarity(list(signs.values()))
        like = model.prior_mean
        self.rows = sum(len(deviations(model.sensors[index], like)) for index in self.plain)
        self.size = features.size + 9 + len(SCORE_TICKS) + (8 if model.motion.dims == 1 else 5)
        self.size += 9 * len(streams) + 5 * self.rows + driven

    def start(self, like: Tensor) -> Memory:
        """For as many sequences as `like` (B,) has."""
        sizes = [(self.features.memory_size,), (len(self.model.sensors),), (2, self.rows)]
        sizes += [(len(self.features.mean),), (len(self.signs),), (self.model.motion.size,)]
        return Memory(*(like.new_zeros(len(like), *size) for size in sizes))

    def forward(self, memory: Memory, row: Row) -> tuple[Memory, Seen]:
        model, floor, rhythm, none = self.model, row.summary, row.rhythm, row.dt[:, None][:, :0]
        dims, present = model.motion.dims, (rhythm.span > 0).to(none.dtype)
        measured, noise, residual, rate = [none], [none], [none], [none]
        for index, count in zip(self.plain, self.numbers, strict=True):
            own = units(model.sensors[index], count, none)
            measured.append(bare(row.streams[index].measured)[:, 0])
            noise.append(own * (floor.log_noise[:, index, None] / 2).exp())
            residual.append(bare(floor.residuals[index])[:, 0])
            span = rhythm.span[:, index, None] * bare(floor.support[index])
            rate.append(span.expand_as(residual[-1]))
        values, scales, now, spans = (torch.cat(x, -1) for x in (measured, noise, residual, rate))
        history, features = self.features(memory.features, (values, row.columns, row.dt, scales))
        rates = spans[:, None] / none.new_tensor(_RESIDUAL_TICKS)[:, None]
        standing = memory.residuals + rates * (now.clamp(-8, 8)[:, None] - memory.residuals)

        variance = floor.covariance.diagonal(0, -2, -1)[:, :dims].sum(-1, keepdim=True)
        sure = floor.root[:, :dims].square().sum((1, 2))[:, None] + 1e-30
        unit = (sure + floor.finest[:, None]).sqrt()
        moved = model.wrapped(floor.mean - memory.last)[:, :dims]
        kinematic = isinstance(model.motion, Kinematic) and model.motion.order > 1
        speed = floor.mean[:, dims : 2 * dims] if kinematic else moved
        shifts = [
            floor.rival,
            5 * floor.lean,
            2 * moved,
            speed * rhythm.log_step[:, None].exp() * 10,
        ]
        # In a plane or in space, the direction of a shift is an accident of the axes.
        lengths = [shift.square().sum(-1, keepdim=True).sqrt() for shift in shifts]
        shifts = lengths + shifts if dims == 1 else lengths
        # Whether the target moves the way in which it is well measured, or across it.
        ahead = (speed[..., None] * floor.root[:, :dims]).sum(1).square().sum(-1, keepdim=True)
        across = ahead / (sure * speed.square().sum(-1, keepdim=True) + 1e-30)
        alone = [
            floor.doubt * 3,
            floor.hits.log1p() / 2,
            (rhythm.log_step + 2.5) / 2,
            (row.dt / rhythm.log_step.exp()).log1p(),
            squashed(floor.reach.sqrt() / unit[:, 0]),
            (floor.log_agility / 6).clamp(-3, 3),
            squashed((variance / sure)[:, 0].sqrt()),
            (unit[:, 0].square() / sure[:, 0]).log().clamp_max(9) / 3,
            (floor.log_likelihood + (floor.log_noise * present).sum(-1) / 2).clamp(-9, 9) / 5,
        ]
        weights, support = (
            torch.stack(list(map(_mean_row, row.streams, rows)), -1)
            for rows in (floor.weights, floor.support)
        )
        each = [
            (floor.log_noise / 4).clamp(-3, 3) + 0.5,
            floor.recent,
            floor.lasting,
            weights,
            support,
        ]
        each += [rhythm.fresh, rhythm.alive, rhythm.novel, present]
        parts = [
            features,
            torch.stack(alone, -1),
            2 * floor.rung,
            4 * across - 2 if dims > 1 else none,
            squashed(torch.cat(shifts, -1) / unit),
        ]
        parts += [
            *each,
            squashed(now),
            squashed(now).abs(),
            standing.flatten(1),
            standing[:, 0].abs(),
            row.undriven,
        ]

        memory = memory._replace(features=history, residuals=standing, last=floor.mean)
        memory, signs = self._judge(memory, row, present)
        inputs = torch.cat(parts, -1).to(self.features.unit.dtype)
        return memory, Seen(inputs, signs, memory.strangeness)

    def _judge(self, memory: Memory, row: Row, present: Tensor) -> tuple[Memory, Tensor]:
        """Follow how strange each sign is. One that this row says nothing of is NaN."""
        reports = memory.reports + present
        settled, total = (reports > _SETTLED) & (present > 0), reports.sum(-1, keepdim=True)
        standard = self.features.standardized(row.columns).to(present)
        known = standard == standard
        columns = memory.columns + (0.02 * (standard - memory.columns)).where(known, 0)
        lacking = [
            (known[:, own].sum(-1) == 0).to(present.dtype).where(present[:, index] > 0, torch.nan)
            if own
            else torch.zeros_like(row.dt)
            for index, own in zip(self.plain, self.owned, strict=True)
        ]
        steady = torch.stack([row.rhythm.log_step, row.summary.rung[:, -1]], -1)
        parts = [steady.where(settled.sum(-1, keepdim=True) > 0, torch.nan)]
        parts += [row.summary.log_noise.where(settled, torch.nan), *(x[:, None] for x in lacking)]
        signs = torch.cat([*parts, columns.where(known, torch.nan), row.undriven], -1)
        rate = (2 / total.clamp_min(2)).clamp_min(0.03).where(signs == signs, 0.002)
        strangeness = self.familiarity.strangeness(signs)
        strangeness = memory.strangeness + rate * (strangeness - memory.strangeness)
        return memory._replace(reports=reports, columns=columns, strangeness=strangeness), signs


def _mean_row(stream: Observed, rows: Rowwise) -> Tensor:
    """(B,): the mean of `rows` (B, J) over those that are there."""
    return stream.total(bare(rows)) / stream.total(stream.present.to(bare(rows).dtype)).clamp_min(1)
