"""One member of the floor: a gated filter that keeps rivals and estimates its streams' noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dswtorch.filters import steps
from dswtorch.filters.safe import contest
from dswtorch.filters.safe.contest import ESTABLISHED, Hypotheses
from dswtorch.filters.safe.judging import Noise, judge, retune
from dswtorch.filters.safe.sensing import Model, Observed, Rowwise, bare, units, update
from dswtorch.filters.safe.watch import Rhythm
from dswtorch.filters.steps import Belief

SCORE_TICKS = (0.25, 1.0, 4.0, 30.0)  # the memories of a member's log-likelihood


class Memory(NamedTuple):
    hypotheses: Hypotheses
    noise: Noise
    scores: Tensor  # (B, R): the leader's log-likelihood, under each of `SCORE_TICKS`
    births: Tensor  # (B,)


class Row(NamedTuple):
    dt: Tensor  # (B,)
    control: Tensor | None  # (B, Du)
    streams: tuple[Observed, ...]
    rhythm: Rhythm
    fix: Belief | None  # (B,), NaN where there is none
    log_agility: Tensor  # (B,): of the factor on the process noise, at the configured noise


class History(NamedTuple):
    """Every hypothesis, (B, H), for hindsight."""

    belief: Belief
    name: Tensor
    heard: Tensor
    deposed: Tensor


class Report(NamedTuple):
    """On the leader. Positions have D numbers."""

    mean: Tensor  # (B, Dx)
    root: Tensor  # (B, Dx, Dx)
    rival: Tensor  # (B, D): the strongest challenger's position, less the leader's
    doubt: Tensor  # (B,): the chance that the challenger is right
    reach: Tensor  # (B,): the squared distance to the farthest established rival
    hits: Tensor  # (B,)
    log_likelihood: Tensor  # (B,)
    scores: Tensor  # (B, R)
    log_agility: Tensor  # (B,): of the factor on the process noise
    log_noise: Tensor  # (B, M)
    recent: Tensor  # (B, M)
    lasting: Tensor  # (B, M)
    weights: tuple[Rowwise, ...]  # (B, J): what each row counted for
    support: tuple[Rowwise, ...]  # (B, J)
    history: History | None


class Member(nn.Module):
    """A step of `scan`.

    Args:
        noise: the least and the most factor on a stream's configured variance.
        record: also report what hindsight needs.
    """

    def __init__(self, model: Model, noise: Sequence[float], record: bool = False) -> None:
        super().__init__()
        self.model, self.bounds, self.record = model, tuple(map(math.log, noise)), record

    def start(self, like: Tensor) -> Memory:
        """For as many members as `like` (B,) has."""
        count, streams = len(like), len(self.model.sensors)
        prior, none = (
            Belief(*(part.to(like) for part in self.model.prior)),
            like.new_zeros(count, streams),
        )
        noise = Noise(none.clamp(*self.bounds), none, none + 1, none, none)
        scores = like.new_zeros(count, len(SCORE_TICKS))
        return Memory(contest.empty(prior, count, streams), noise, scores, like.new_zeros(count))

    def forward(self, memory: Memory, row: Row) -> tuple[Memory, Report]:
        model, old, noise, rhythm = self.model, memory.hypotheses, memory.noise, row.rhythm
        # Only the ratio of process noise to sensor noise matters, so one follows the other.
        heard = noise.reports > 0
        finest = noise.log_factor.where(heard, self.bounds[1]).amin(-1).where(heard.sum(-1) > 0, 0)
        log_agility = row.log_agility + finest
        control = (
            None if row.control is None else row.control[:, None].expand(-1, contest.COUNT, -1)
        )
        scale = log_agility.exp()[:, None]
        predicted = steps.predict(old.belief, model.motion, row.dt[:, None], control, scale)

        surprises = model.confront(row.streams, predicted)
        claims = contest.claims(old)
        verdicts = [
            judge(
                model.sensors[m],
                row.streams[m],
                surprises[m],
                old._replace(recent=old.recent[..., m]),
                Noise(*(part[:, m] for part in noise)),
                rhythm.alive[:, m],
                claims[:, m],
            )
            for m in range(len(surprises))
        ]
        weights = [v.weight * rhythm.fraction[:, m, None, None] for m, v in enumerate(verdicts)]
        mean, root = update(model, predicted, row.streams, surprises, weights)
        explained = torch.stack([verdict.explained for verdict in verdicts], -1)
        hypotheses = contest.credited(old, Belief(model.wrapped(mean), root), explained, rhythm)
        orphaned = (1 - explained.amax(1)).where(rhythm.span > 0, 0)
        seed, due = self._seed(row, noise.log_factor, orphaned, finest)
        infant = contest.newborn(seed, orphaned, memory.births + 1)
        hypotheses, doubt = contest.elect(hypotheses, infant, due, noise.clutter, rhythm)

        log_likelihood = torch.stack([verdict.log_likelihood for verdict in verdicts], -1).sum(-1)
        keep = (-rhythm.span.amax(-1, keepdim=True) / row.dt.new_tensor(SCORE_TICKS)).exp()
        memory = Memory(
            hypotheses,
            retune(noise, verdicts, rhythm, old.hits[:, 0] > 0, self.bounds),
            scores=memory.scores * keep + log_likelihood[:, None],
            births=(memory.births + due.to(keep.dtype)).where(memory.births < 1e6, 0),
        )

        (mean, root), dims = hypotheses.belief, model.motion.dims
        apart = model.wrapped(mean - mean[:, :1])[..., :dims].square().sum(-1)
        established = (hypotheses.hits > ESTABLISHED) & (hypotheses.worth > 0.1)
        recently = hypotheses.recent.amax(-1)
        history = History(hypotheses.belief, hypotheses.name, recently, hypotheses.deposed)
        return memory, Report(
            mean=mean[:, 0],
            root=root[:, 0],
            rival=model.wrapped(doubt.mean - mean[:, 0])[:, :dims],
            doubt=doubt.chance,
            reach=apart.where(established, 0).amax(1),
            hits=hypotheses.hits[:, 0],
            log_likelihood=log_likelihood,
            scores=memory.scores,
            log_agility=log_agility,
            log_noise=memory.noise.log_factor,
            recent=hypotheses.recent[:, 0],
            lasting=hypotheses.lasting[:, 0],
            weights=tuple(s.like(v.share) for s, v in zip(row.streams, verdicts, strict=True)),
            support=tuple(s.like(v.support) for s, v in zip(row.streams, verdicts, strict=True)),
            history=history if self.record else None,
        )

    def _seed(
        self, row: Row, log_noise: Tensor, orphaned: Tensor, finest: Tensor
    ) -> tuple[Belief, Tensor]:
        """Where a newcomer would be born (B,), and whether one is due.

        That is at the fix, or else at the first measured position that is `orphaned` (B, M).
        """
        model, wide = self.model, (finest.clamp_min(0) / 2).exp()[:, None, None]
        if row.fix is not None:
            known = row.fix.mean.isnan().sum(-1) == 0
            seed = Belief(row.fix.mean.where(known[:, None], 0), 2 * wide * row.fix.root)
            return seed, known & (orphaned.amax(-1) > 0.3)
        prior, dims = model.prior_mean.to(finest).expand(len(finest), -1), model.motion.dims
        place, deviation, due = prior[:, :dims], torch.ones_like(prior[:, :dims]), finest != finest
        for m in reversed([m for m, direct in enumerate(model.direct) if direct]):
            here = ((orphaned[:, m] > 0.7) & (row.rhythm.alive[:, m] > 0.5))[:, None]
            here = here & (bare(row.streams[m].measured).isnan().sum(-1) == 0)
            own = units(model.sensors[m], dims, finest) * (log_noise[:, m, None] / 2).exp()
            place = bare(row.streams[m].measured)[:, 0].where(here, place)
            deviation, due = own.where(here, deviation), due | here[:, 0]
        sure = nn.functional.pad(deviation.diag_embed(), (0, prior.shape[-1] - dims))
        root = torch.cat([sure, 0.7 * wide * model.prior_root.to(finest)[dims:]], 1)
        return Belief(torch.cat([place, prior[:, dims:]], -1), root), due
