"""The bank's members as one belief, whose covariance includes every doubt between them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dswtorch.filters.safe.contest import CONFIRMED
from dswtorch.filters.safe.member import Report
from dswtorch.filters.safe.sensing import Model, Observed, Rowwise, bare, deviations, innovate
from dswtorch.filters.safe.watch import Rhythm

SCORE_WEIGHTS = (0.25, 0.4, 0.15, 0.3)
_FAR = 25.0  # squared deviations from the best member, beyond which another is not averaged in
_PLAUSIBLE = 12.0  # in the recent log-likelihood, below which a member vouches for no measurement
_OFFSET_TICKS = 4.0
_BY_CHANCE = 3.0  # squared deviations of an offset's estimate that noise alone explains
_STANDING_TICKS = 8.0


class Summary(NamedTuple):
    """(B, T, ...). Positions have D numbers."""

    mean: Tensor  # (Dx,)
    covariance: Tensor  # (Dx, Dx)
    standing: Tensor  # (Dx,): the part of its diagonal that comes from the streams' offsets
    root: Tensor  # (Dx, Dx): the best member's own
    log_likelihood: Tensor
    hits: Tensor
    doubt: Tensor
    rival: Tensor  # (D,)
    reach: Tensor  # the squared distance to the farthest established rival
    lean: Tensor  # (D,): the members that predicted the last rows best, less the mean
    log_agility: Tensor  # of the factor on the process noise
    rung: Tensor  # (R,): the mean place in the bank, from −1 to 1, by each memory of the score
    log_noise: Tensor  # (M,)
    finest: Tensor  # the variance of the best stream that measures positions, or else 0
    coarsest: Tensor  # and of the worst
    recent: Tensor  # (M,)
    lasting: Tensor  # (M,)
    weights: tuple[Rowwise, ...]  # (J,)
    support: tuple[Rowwise, ...]  # (J,)
    residuals: tuple[Rowwise, ...]  # (J, Dy) after the update, in the stream's deviations


class Memory(NamedTuple):
    plausible: Tensor  # (B, K): from the rows before, so that an outlier has no say in it
    offsets: Tensor  # (B, M, D): the standing residual of each stream that measures positions
    masses: Tensor  # (B, M, 2): the sums of its rows' weights, and of their squares
    standing: Tensor  # (B, D): the variance that they imply, as it has lately been


def shares_of(scores: Tensor) -> Tensor:
    """(..., K) from the members' `scores` (..., K, R)."""
    relative = scores - scores.amax(-2, keepdim=True)
    return (relative * scores.new_tensor(SCORE_WEIGHTS)).sum(-1).softmax(-1)


def mix(model: Model, means: Tensor, covariances: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """One mean and covariance from (..., K, Dx) and (..., K, Dx, Dx), and `shares` (..., K).

    The middle of two places that are far apart is neither, so only the best one's is averaged.
    """
    dims, best = model.motion.dims, _best(shares)
    centre = (best[..., None] * means).sum(-2, keepdim=True)
    offsets = model.wrapped(means - centre)
    variances = covariances.diagonal(0, -2, -1)[..., :dims].sum(-1)
    room = _FAR * (variances + (best * variances).sum(-1, keepdim=True)) + 1e-30
    near = shares / (1 + (offsets[..., :dims].square().sum(-1) / room).clamp_max(1e6).square())
    shift = ((near / near.sum(-1, keepdim=True))[..., None] * offsets).sum(-2, keepdim=True)
    spread = covariances + outer(offsets - shift)
    return model.wrapped(centre + shift)[..., 0, :], (shares[..., None, None] * spread).sum(-3)


def outer(vector: Tensor) -> Tensor:
    return vector[..., None] * vector[..., None, :]


def _best(shares: Tensor) -> Tensor:
    """1 for the first of the largest `shares` (..., K), and 0 for the others."""
    top = (shares == shares.amax(-1, keepdim=True)).to(shares.dtype)
    return top.where(top.cumsum(-1) == 1, 0)


class Summarize(nn.Module):
    """A step of `scan`, over the reports (B, K, ...), whose rows are (B, J, K)."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def start(self, like: Tensor, members: int) -> Memory:
        size = (len(like), len(self.model.sensors), self.model.motion.dims)
        zeros = map(like.new_zeros, (size, (*size[:2], 2), size[::2]))
        return Memory(like.new_ones(len(like), members), *zeros)

    def forward(
        self, memory: Memory, row: tuple[Report, tuple[Observed, ...], Rhythm]
    ) -> tuple[Memory, Summary]:
        (report, streams, rhythm), model = row, self.model
        dims, size = model.motion.dims, model.motion.size
        shares = shares_of(report.scores)

        def average(values: Tensor) -> Tensor:
            return (shares.view(*shares.shape, *[1] * (values.ndim - 2)) * values).sum(1)

        rival = nn.functional.pad(report.rival, (0, size - dims))
        own = (report.root[..., None, :] * report.root[..., None, :, :]).sum(-1)
        own = own + report.doubt[..., None, None] * outer(rival)
        mean, covariance = mix(model, report.mean, own, shares)
        log_noise, recent, hits = map(average, (report.log_noise, report.recent, report.hits))
        weights = [(bare(rows) * shares[:, None]).sum(-1) for rows in report.weights]
        support = [(bare(rows) * memory.plausible[:, None]).amax(-1) for rows in report.support]

        residuals, offsets, masses, noises, heard_of = [], [], [], [], []
        beyond_chance = torch.zeros_like(memory.standing)
        for index, (sensor, stream) in enumerate(zip(model.sensors, streams, strict=True)):
            deviation = (log_noise[:, index, None] / 2).exp()
            residual = innovate(sensor, mean[:, None], stream)[0][:, :, 0]
            residuals.append(residual / deviation[..., None])
            offset, (mass, squares) = memory.offsets[:, index], memory.masses[:, index].split(1, -1)
            if model.direct[index]:
                rate = weights[index] * rhythm.span[:, index, None] / _OFFSET_TICKS
                gap = model.wrapped(bare(stream.measured)[:, 0] - mean[:, :dims])
                offset = offset + rate * (gap - offset).where(gap == gap, 0)
                noises.append((deviation * deviations(sensor, mean)).square().mean(-1))
                mass, squares = mass + rate * (1 - mass), squares * (1 - rate) ** 2 + rate**2
                excess = offset.square() - _BY_CHANCE * noises[-1][:, None] * squares
                beyond_chance = beyond_chance + excess.clamp_min(0) / mass.clamp_min(0.25).square()
                heard_of.append(rhythm.fresh[:, index])
            offsets.append(offset)
            masses.append(torch.cat([mass, squares], -1))
        # Of two streams that are d apart, either may be off by all of it, and both by more.
        fading = (-rhythm.ticks / _STANDING_TICKS).exp()[:, None]
        standing = beyond_chance.lerp(memory.standing, fading).maximum(beyond_chance)
        memory = Memory(
            _plausible(report.scores), torch.stack(offsets, 1), torch.stack(masses, 1), standing
        )

        # What a Kalman filter cannot see: errors that last, and that it may be lost.
        heard = (recent * rhythm.fresh + 1e-3).sum(-1) / (rhythm.fresh + 1e-3).sum(-1)
        standing = nn.functional.pad(standing, (0, size - dims))
        covariance = covariance * (1.2 + 8 * (1 - heard) ** 4)[:, None, None]
        covariance = covariance + standing.diag_embed()
        unconfirmed = ((CONFIRMED - hits) / (CONFIRMED - 1)).clamp(0, 1).square()
        prior = model.prior_root.to(mean)
        covariance = covariance + unconfirmed[:, None, None] * (prior @ prior.mT)

        finest = coarsest = torch.zeros_like(hits)
        if noises:
            variances, fresh = torch.stack(noises, -1), torch.stack(heard_of, -1)
            finest = (variances * (fresh.amax(-1, keepdim=True) + 1e-3) / (fresh + 1e-3)).amin(-1)
            coarsest = variances.where(fresh > 0, 0).amax(-1)
        by_memory = (report.scores - report.scores.amax(1, keepdim=True)).softmax(1)
        rungs = torch.linspace(-1, 1, shares.shape[1], dtype=mean.dtype, device=mean.device)
        apart = model.wrapped(report.mean - mean[:, None])[..., :dims]
        summary = Summary(
            mean=mean,
            covariance=covariance,
            standing=standing,
            root=(_best(shares)[..., None, None] * report.root).sum(1),
            log_likelihood=average(report.log_likelihood),
            hits=hits,
            doubt=average(report.doubt),
            rival=(_best(shares)[..., None] * report.rival).sum(1),
            reach=((report.reach + apart.square().sum(-1)) * memory.plausible).amax(1),
            lean=(by_memory[..., :1] * apart).sum(1),
            log_agility=average(report.log_agility),
            rung=(by_memory * rungs[:, None]).sum(1),
            log_noise=log_noise,
            finest=finest,
            coarsest=coarsest,
            recent=recent,
            lasting=average(report.lasting),
            weights=tuple(map(Observed.like, streams, weights)),
            support=tuple(map(Observed.like, streams, support)),
            residuals=tuple(map(Observed.like, streams, residuals)),
        )
        return memory, summary


def _plausible(scores: Tensor) -> Tensor:
    """(B, K), from 1 down to 0."""
    recent = scores[..., 1]
    return (2 - 2 * (recent.amax(1, keepdim=True) - recent) / _PLAUSIBLE).clamp(0, 1)
