"""How a member judges a stream's rows, and learns the stream's noise from them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dswtorch.filters.safe.contest import CONFIRMED, ESTABLISHED, Hypotheses
from dswtorch.filters.safe.sensing import Observed, Surprise, deviations, log_circle, unreflected
from dswtorch.filters.safe.watch import Rhythm
from dswtorch.models.sensors import Sensor

_ROOM = math.log(200 / math.sqrt(math.tau))  # outliers spread over 200 deviations,
_OF_A_CIRCLE = math.log(0.35)  # or over a third of the circle
_GATE = 40.0  # on the normalised squared innovation; beyond it the weight is exactly 0
_ROUNDED = -4.0  # the least log-noise to which repeated values can lead


class Noise(NamedTuple):
    """What a member has learned of each stream, (B, M)."""

    log_factor: Tensor  # on the configured variance
    reports: Tensor  # from which that was estimated
    misfit: Tensor  # the recent normalised squared innovation, for each number
    unexplained: Tensor  # the recent share of rows that fitted no confirmed hypothesis
    clutter: Tensor  # the same over a longer time


class Verdict(NamedTuple):
    """On one step of one stream."""

    weight: Tensor  # (B, J, H), on the configured noise
    share: Tensor  # (B, J) of a whole measurement that the leader took
    support: Tensor  # (B, J): how well the leader or an established rival explains it
    explained: Tensor  # (B, H): the share of the rows
    log_likelihood: Tensor  # (B,), under the leader
    squares: Tensor  # (B,): the mean normalised squared innovation of the rows that were owned
    owned: Tensor  # (B,): the share of the rows that a confirmed hypothesis explains


def judge(
    sensor: Sensor,
    stream: Observed,
    surprise: Surprise,
    old: Hypotheses,
    noise: Noise,
    alive: Tensor,
    claim: Tensor,
) -> Verdict:
    """Each row is the target's or an outlier. All from `old` on is this stream's own."""
    log_noise, size = noise.log_factor[:, None, None], surprise.residual.shape[-1]
    squares, log_volume = surprise.scaled((-log_noise / 2).exp()).misfit()
    there = stream.present.to(squares.dtype)
    count = stream.total(there).clamp_min(1)
    room = torch.full_like(log_noise, _ROOM)
    if (circle := log_circle(sensor, log_noise)) is not None:
        room = room.minimum(circle + _OF_A_CIRCLE - log_noise / 2)
    chance = 0.1 + noise.clutter[:, None, None] / 2
    odds = size * room - chance.logit() - squares / 2
    # A hypothesis that has grown vague in a gap must still let measurements in.
    fits = (odds - log_volume.clamp_max(2.7 * size) / 2).sigmoid() * there[..., None]
    fits = fits.where((squares < _GATE + 6 * size) & (old.hits > 0)[:, None], 0)
    leader, others = fits[..., :1], fits[..., 1:]

    left = leader * (1 - others[..., :1] * claim[:, None, None])
    share = torch.cat([left, others], -1) * alive[:, None, None]
    # With this weight the mean moves by just that share of a full update, however vague it is.
    weight = share / (1 + (1 - share) * ((log_volume / size).exp() - 1)) * (-log_noise).exp()
    direct = unreflected(sensor, surprise.residual, squares)

    established = ((old.hits > ESTABLISHED - 1) & (old.recent > 0.3))[:, None, 1:]
    owned = others.where((old.hits > CONFIRMED)[:, None, 1:], 0) * (1 - leader)
    owned = torch.cat([leader, owned], -1)
    owned = owned / owned.sum(-1, keepdim=True).clamp_min(1)
    mass = stream.total(owned.sum(-1))

    volume = deviations(sensor, there).log().sum() + size * (
        room + (log_noise + math.log(math.tau)) / 2
    )
    density = (nn.functional.softplus(odds - log_volume / 2) + chance.log() - volume)[..., 0]
    return Verdict(
        weight=weight * direct,
        share=(share * direct)[..., 0],
        support=torch.cat([leader, others.where(established, 0)], -1).amax(-1),
        explained=stream.total(fits) / count[:, None],
        log_likelihood=stream.total(density * there).where(old.hits[:, 0] > 0, 0) * alive,
        squares=stream.total((owned * squares.clamp_max(_GATE)).sum(-1)) / (size * mass + 1e-6),
        owned=mass / count,
    )


def retune(
    noise: Noise,
    verdicts: Sequence[Verdict],
    rhythm: Rhythm,
    started: Tensor,
    bounds: Sequence[float],
) -> Noise:
    """Move each stream's noise to where its innovations have the size that is expected.

    It creeps while they nearly do, hurries when they are far off, and grows when most rows fit
    nothing at all. `started` is (B,), and `bounds` are on the logarithm.
    """
    squares = torch.stack([verdict.squares for verdict in verdicts], -1)
    owned = torch.stack([verdict.owned for verdict in verdicts], -1)
    # A value that is only repeated says little of the noise: it may have been rounded.
    least = torch.ones_like(squares).where(noise.log_factor < _ROUNDED, 0.7)
    squares = squares.where(rhythm.novel > 0, squares.maximum(least))
    heard = rhythm.alive.where(started[:, None] & (rhythm.span > 0), 0)
    evidence = owned * heard

    misfit = noise.misfit + 0.2 * evidence * (squares.clamp_max(14) - noise.misfit)
    unexplained = noise.unexplained + 0.11 * heard * (1 - owned - noise.unexplained)
    creep = (2.5 / (noise.reports + 12)).clamp_min(0.017) * (squares - 1).clamp_max(4.5)
    off = misfit.clamp_min(1e-6).log()
    change = evidence * (creep + 0.3 * (off - off.clamp(-1.5, 0.85)))
    growth = 3.2 * (unexplained - 0.66).clamp_min(0) * (1 - owned) * heard
    return Noise(
        log_factor=(noise.log_factor + change + growth).clamp(*bounds),
        reports=noise.reports + evidence,
        misfit=misfit * (-change).exp(),
        unexplained=unexplained,
        clutter=noise.clutter + 0.025 * heard * (1 - owned - noise.clutter),
    )
