"""The floor: a bank of members of every agility, mixed by how well each has predicted."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from dswtorch.filters.safe import member, summary, watch
from dswtorch.filters.safe.fix import Fixer
from dswtorch.filters.safe.member import Member, Report
from dswtorch.filters.safe.sensing import Model, Observed, bare, for_each
from dswtorch.filters.safe.summary import Summarize, Summary
from dswtorch.filters.safe.watch import Rhythm, Watch
from dswtorch.filters.scan import scan
from dswtorch.models.motion import DampedVelocity


class Memory(NamedTuple):
    watch: watch.Memory
    fixes: Tensor
    members: member.Memory  # (B · K, ...)
    summary: summary.Memory
    recent: tuple[Tensor, ...]  # the sets' last rows


class Bank(NamedTuple):
    """What the K members were given and what they reported, (B · K, T, ...)."""

    control: Tensor | None
    reports: Report
    held: tuple[Observed | None, ...]  # (B, T, ...): each plain stream's last report


class Floor(nn.Module):
    """A self-tuning, robust filter of several hypotheses for any model. It needs no training.

    Args:
        agility: each member's factor on the configured process noise, in rising order.
        damping: the rate, a second, at which each one's velocity fades, if the motion allows.
        noise: the least and the most factor on a stream's configured variance.
        step: the seconds between rows for which the configured noise is meant.
        error_seconds: for how long an error lasts. Closer reports share the weight of one.
    """

    log_agility: Tensor
    damping: Tensor

    def __init__(
        self,
        model: Model,
        agility: Sequence[float],
        damping: Sequence[float],
        noise: Sequence[float],
        step: float,
        backend: str,
        error_seconds: float = 0.0,
    ) -> None:
        super().__init__()
        self.model, self.step, self.backend = model, step, backend
        self.register_buffer("log_agility", torch.tensor(agility).log(), persistent=False)
        self.register_buffer("damping", torch.tensor(damping).float(), persistent=False)
        self.watch, self.summarize = Watch(model, error_seconds), Summarize(model)
        self.member, self.recorder = Member(model, noise), Member(model, noise, record=True)
        self.fixer = None if any(model.direct) else Fixer(model, backend)
        with torch.no_grad():  # how the positions' noise grows with the length of a step
            roots = model.motion.noise_root(torch.tensor([step, 2 * step], dtype=torch.float64))
            one, two = (roots[:, : model.motion.dims].square().sum((1, 2)) + 1e-300).tolist()
        # A lone member has no others to make up for a change of rate, and keeps its physics.
        self.power = round(math.log2(two / one), 2) if len(agility) > 1 else 0.0

    def start(self, streams: tuple[Observed, ...], dt: Tensor) -> Memory:
        """Before the first of `streams` (B, T, ...) and `dt` (B, T)."""
        usual, count = torch.full_like(dt[:, 0], self.step), len(self.damping)
        return Memory(
            self.watch.start(streams, usual),
            torch.zeros_like(usual),
            self.member.start(for_each(usual, count)),
            self.summarize.start(usual, count),
            () if self.fixer is None else self.fixer.nothing_kept(streams),
        )

    @torch.no_grad()
    def forward(
        self,
        streams: tuple[Observed, ...],
        dt: Tensor,
        control: Tensor | None,
        memory: Memory,
        record: bool = False,
    ) -> tuple[Summary, Rhythm, Bank, Memory]:
        """Go on from `memory`. With `record`, the bank also reports what hindsight needs."""
        watched, (rhythm, held) = scan(self.watch, memory.watch, (dt, streams), self.backend)
        fix, fixes, kept = None, memory.fixes, memory.recent
        if self.fixer is not None:
            latest, seconds = _latest(streams, held, rhythm), max(1, 8 * self.step)
            latest, kept = self.fixer.gather(latest, kept, dt, seconds)
            fix, fixes = self.fixer(latest, fixes)

        # At another rate, each member keeps its memory in rows.
        haste, count = (math.log(self.step) - rhythm.log_step)[:, None], len(self.damping)
        log_agility = (self.log_agility.to(dt)[:, None] + self.power * haste).flatten(0, 1)
        shared = dt, control, streams, rhythm, fix
        shared = pytree.tree_map_only(Tensor, lambda x: for_each(x, count), shared)
        rows = member.Row._make((*shared, log_agility))
        if isinstance(self.model.motion, DampedVelocity):
            damping = self.damping.to(dt)[:, None] * haste.clamp_max(0).exp()
            rows = rows._replace(control=damping.flatten(0, 1)[..., None])
        step = self.recorder if record else self.member
        members, reports = scan(step, memory.members, rows, self.backend)

        def beside(part: Tensor) -> Tensor:
            return part.unflatten(0, (-1, count)).transpose(1, 2)

        def last(rows: Sequence[Any]) -> tuple[Any, ...]:
            return tuple(s.like(beside(bare(x)).mT) for s, x in zip(streams, rows, strict=True))

        together = pytree.tree_map_only(Tensor, beside, reports._replace(history=None))
        together = together._replace(weights=last(reports.weights), support=last(reports.support))
        mixed, found = scan(
            self.summarize, memory.summary, (together, streams, rhythm), self.backend
        )
        return (
            found,
            rhythm,
            Bank(rows.control, reports, held),
            Memory(watched, fixes, members, mixed, kept),
        )


def _latest(
    streams: tuple[Observed, ...], held: tuple[Observed | None, ...], rhythm: Rhythm
) -> tuple[Observed, ...]:
    """Each plain stream's last report while it is fresh, for streams that report in turn."""
    return tuple(
        stream
        if last is None
        else last._replace(
            measured=bare(last.measured).where(fresh[..., None, None] > 0.3, torch.nan)
        )
        for stream, last, fresh in zip(streams, held, rhythm.fresh.unbind(-1), strict=True)
    )
