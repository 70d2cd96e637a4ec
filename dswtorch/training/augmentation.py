"""Random changes to a training batch, so that a few recordings teach more than themselves."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.data.batch import Batch, Layout


@dataclass(frozen=True)
class Augmentation:
    """The chance of each change, for each sequence; conf/train.yaml explains them."""

    reverse: float
    mirror: float
    turn: float
    pause: float
    jump: float
    pace: float
    outliers: float
    noise: float
    gaps: float
    drop_stream: float
    drop_features: float
    shift_features: float


class _Dice:
    """Random tensors that broadcast against (B, T, K)."""

    def __init__(self, batch: Batch, generator: torch.Generator) -> None:
        self.sequences, self.generator = len(batch.dt), generator
        self.time = batch.dt.cumsum(1)[..., None]

    def uniform(self, low: float, high: float, width: int = 1) -> Tensor:
        return low + (high - low) * torch.rand(self.sequences, 1, width, generator=self.generator)

    def normal(self, width: int, steps: int = 1) -> Tensor:
        return torch.randn(self.sequences, steps, width, generator=self.generator)

    def chance(self, probability: float | Tensor, width: int = 1) -> Tensor:
        return self.uniform(0, 1, width) < probability

    def bursts(self, width: int, longest: float) -> Tensor:
        """(B, T, width): a few stretches, each of up to `longest` seconds."""
        inside = torch.zeros((), dtype=torch.bool)
        for _ in range(3):
            start = self.uniform(0, 1, width) * self.time[:, -1:]
            stop = start + self.uniform(0, longest, width)
            inside = inside | ((self.time > start) & (self.time < stop))
        return inside


def usual_offsets(sample: Batch, layout: Layout) -> Tensor:
    """(C,): how far each stream of azimuths usually lies from the truth. Others get zeros."""
    if not (layout.angular and layout.direct):
        return sample.measured.new_zeros(sample.measured.shape[-1])
    return wrap(sample.measured - sample.truth).flatten(0, 1).nanmedian(0).values.nan_to_num()


def _move_target(
    batch: Batch, chances: Augmentation, dice: _Dice, unfamiliar: Tensor, offset: Tensor
) -> Batch:
    """Change the target's path and keep each stream's errors. For streams of azimuths."""
    moves = batch.truth.diff(dim=1, prepend=batch.truth[:, :1]).nan_to_num()
    moves = moves - math.tau * (moves / math.tau).round()
    slowed = dice.uniform(-0.5, 1).clamp_min(0) * ~dice.bursts(1, longest=10)
    shift = dice.chance(chances.pause * unfamiliar) * ((slowed - 1) * moves).cumsum(1)
    shift = shift + dice.chance(chances.turn) * dice.uniform(-math.pi, math.pi)
    later = dice.time > dice.uniform(0.1, 0.9) * dice.time[:, -1:]
    leap = dice.uniform(0.8, 2.4) * dice.normal(1).sign()
    shift = shift + (dice.chance(chances.jump) & later) * leap
    sign = 1 - 2.0 * dice.chance(chances.mirror)
    # A stream's usual offset keeps its side, or it could not be learned.
    measured = sign * (batch.measured - offset + shift) + offset
    return batch._replace(measured=measured, truth=sign * (batch.truth + shift))


def _spoil_streams(
    batch: Batch,
    layout: Layout,
    unit: Tensor,
    chances: Augmentation,
    dice: _Dice,
    unfamiliar: Tensor,
) -> Batch:
    streams, (_, steps, channels) = len(layout.streams), batch.measured.shape
    owner = [layout.streams.index(name.partition(".")[0]) for name in layout.measured_columns]
    measured, jitter = batch.measured, unit * dice.normal(channels, steps)

    # A rival that stands still, somewhere near where the target is at some other time.
    moment = (dice.uniform(0, 1, channels) * batch.valid.sum(1)[:, None, None]).long()
    rival = measured.gather(1, moment.clamp_max(steps - 1)) + 10 * unit * dice.normal(channels)
    captured = dice.chance(chances.outliers, streams) & dice.bursts(streams, longest=4)
    captured = captured[..., owner] & ~measured.isnan()
    roughness = (measured.diff(n=2, dim=1).abs() / unit).nanmedian(1, keepdim=True).values / 2
    measured = (rival + roughness.nan_to_num(1.0) * jitter).where(captured, measured)

    # Another rig: noisier, and the more off the rougher the stream already is.
    worse = dice.chance(chances.noise * unfamiliar, streams)[..., owner]
    level = (0.2 + 0.1 * unfamiliar + roughness.nan_to_num(1.0)) * dice.uniform(0, 1.5, channels)
    measured = measured + worse * level * (jitter + unfamiliar * unit * dice.normal(channels))

    lost = dice.chance(chances.gaps, streams) & dice.bursts(streams, longest=4)
    one_stream = dice.uniform(0, streams).long() == torch.arange(streams)
    lost = lost | (dice.chance(chances.drop_stream) & one_stream & (streams > 1))
    of_feature = [layout.streams.index(name.partition(".")[0]) for name in layout.features]
    return batch._replace(
        measured=measured.masked_fill(lost[..., owner], torch.nan),
        features=batch.features.masked_fill(lost[..., of_feature], torch.nan),
    )


def shuffle_streams(batch: Batch, layout: Layout, generator: torch.Generator) -> Batch:
    """Streams that are alike, in a new order for each sequence, so none is learned by name."""
    streams = layout.streams
    orders = torch.rand(len(batch.dt), len(streams), generator=generator).argsort(1)

    def shuffled(values: Tensor, columns: list[str]) -> Tensor:
        parts = [column.split(".", 1) for column in columns]
        # For each column, its twin in every stream; where a stream has none, a column of NaN.
        place = {column: index for index, column in enumerate(columns)}
        twins = [[place.get(f"{other}.{name}", -1) for other in streams] for _, name in parts]
        owners = orders[:, [streams.index(owner) for owner, _ in parts]]
        source = torch.tensor(twins).long().view(-1, len(streams))[range(len(parts)), owners]
        padded = torch.nn.functional.pad(values, (0, 1), value=torch.nan)
        return padded.take_along_dim((source % padded.shape[-1])[:, None], -1)

    return batch._replace(
        measured=shuffled(batch.measured, layout.measured_columns),
        geometry=shuffled(batch.geometry, layout.geometry_columns),
        features=shuffled(batch.features, layout.features),
    )


def augment(
    batch: Batch,
    layout: Layout,
    scales: tuple[Tensor, Tensor],
    offsets: Tensor,
    chances: Augmentation,
    generator: torch.Generator,
) -> Batch:
    """`scales` are each measured number's usual jump (C,) and each feature's spread (F,).

    The `usual_offsets` come from outside, since a window's changes must not depend on the others.
    """
    unit, spread = scales
    dice = _Dice(batch, generator)
    backwards = (dice.chance(chances.reverse)[:, 0, 0] & batch.valid.all(1)).nonzero()[:, 0]
    turned = Batch(*(part[backwards].flip(1) for part in batch))
    turned = turned._replace(dt=turned.dt.roll(1, 1))
    batch = Batch(*(a.index_copy(0, backwards, b) for a, b in zip(batch, turned, strict=True)))
    stretch = (dice.chance(chances.pace) * dice.uniform(-0.4, 0.4)).exp()
    batch = batch._replace(dt=batch.dt * stretch[:, 0])
    # A table with none of the features comes from another rig, so more about it differs.
    foreign = dice.chance(chances.drop_features)
    unfamiliar = 1 + 3 * foreign
    if layout.angular and layout.direct:
        batch = _move_target(batch, chances, dice, unfamiliar, offsets)
    batch = _spoil_streams(batch, layout, unit, chances, dice, unfamiliar)

    count = len(layout.features)
    shift = dice.chance(chances.shift_features) * 0.3 * spread * dice.normal(count)
    dropped = foreign | dice.chance(chances.drop_features / 2, count)
    return batch._replace(features=(batch.features + shift).masked_fill(dropped, torch.nan))
