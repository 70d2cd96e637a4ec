"""Each stream's rhythm, which needs no filter: how often it reports, and whether it is frozen."""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from dswtorch.filters.safe import stillness
from dswtorch.filters.safe.sensing import Model, Observed, bare, deviations

_ROWS_IN_A_TICK = 5  # a stream's unit of time is a second, or so many rows if that is longer
_LONGEST_ROW = 0.2  # in ticks: a row after a gap says no more than any other
_STALE = 0.7  # ticks in which a silent stream loses its say
_CHANCE_OF_FREEZING = 0.002
_LEAST_REPEATING = 0.3  # a rounded stream repeats itself in spells, whenever the target slows
_JITTER = 1.35  # a deviation of noise, over the geometric mean of the jumps that it makes


class Memory(NamedTuple):
    rows: Tensor  # (B,) so far
    log_step: Tensor  # (B,): of the usual seconds between rows
    reports: Tensor  # (B, M) so far
    age: Tensor  # (B, M): seconds since the last report
    log_pace: Tensor  # (B, M): of the usual seconds between reports
    repeating: Tensor  # (B, M): the share of reports that equal the one before
    by_chance: Tensor  # (B, M): the chance that a sound stream repeats itself for this long
    held: tuple[Observed | None, ...]  # each plain stream's last report
    log_jump: Tensor  # (B, K): of the usual jump of each stream that is compared
    still: stillness.Stillness | None


class Rhythm(NamedTuple):
    """(..., M), unless said otherwise."""

    log_step: Tensor  # (...)
    ticks: Tensor  # (...): this step's length
    span: Tensor  # the ticks for which this report stands; 0 without one
    gap: Tensor  # the ticks of silence before it
    fresh: Tensor  # 1 at a report, falling to 0 in silence
    novel: Tensor  # 1 for a report that differs from the last
    pace: Tensor  # the usual seconds between reports
    fraction: Tensor  # 1 over the number of reports that share one error
    alive: Tensor  # falls to 0 for a stream that is frozen or stuck while another is not


def _follow(log_usual: Tensor, size: Tensor, count: Tensor, due: Tensor) -> Tensor:
    """A running geometric mean that starts at once, and that one long gap moves little."""
    change = size.clamp_min(1e-9).log() - log_usual
    change = change.where(count < 2, change.clamp(-1, 1) * (1 / count.clamp_min(1)).clamp_min(0.05))
    return log_usual + change.where(due & (count > 0) & (size > 0), 0)


class Watch(nn.Module):
    """A step of `scan`, over the seconds (B,) and the streams. Also gives what each last said."""

    def __init__(self, model: Model, error_seconds: float = 0.0) -> None:
        super().__init__()
        self.error_seconds = error_seconds
        direct = [index for index, is_direct in enumerate(model.direct) if is_direct]
        self.model, self.compared = model, tuple(direct if len(direct) > 1 else ())

    def forward(
        self, memory: Memory, row: tuple[Tensor, tuple[Observed, ...]]
    ) -> tuple[Memory, tuple[Rhythm, tuple[Observed | None, ...]]]:
        dt, streams = row
        present = torch.stack([s.total(s.present.to(dt.dtype)) > 0 for s in streams], -1)
        held = tuple(map(_hold, streams, memory.held))
        same = torch.stack(list(map(_repeats, streams, memory.held, present.unbind(-1))), -1)
        same = same & (memory.reports > 0)
        waited = memory.age + dt[:, None]
        log_pace = _follow(memory.log_pace, waited, memory.reports, present)
        tick = (_ROWS_IN_A_TICK * log_pace.exp()).clamp_min(1)
        age, reports = waited.where(~present, 0), memory.reports + present.to(dt.dtype)
        fresh = (-age / (_STALE * tick)).exp().where(reports > 0, 0)

        by_chance = (memory.by_chance * memory.repeating.clamp_min(_LEAST_REPEATING)).where(same, 1)
        by_chance = by_chance.where(present, memory.by_chance)
        sound = by_chance / (by_chance + _CHANCE_OF_FREEZING * (1 - by_chance))
        rate = (1 / (reports + 2)).clamp_min(0.01).where(present, 0) * sound
        # A lone stream that repeats itself is a target at rest.
        others = ((sound * fresh).sum(-1, keepdim=True) - sound * fresh).clamp(0.0, 0.5) * 2
        silence = waited.where(reports > 1, log_pace.exp()) / tick
        span = silence.clamp_max(_LONGEST_ROW).where(present, 0)
        log_jump, still, stuck = self._compare(memory, held, span, fresh * sound)
        memory = Memory(
            rows=memory.rows + 1,
            log_step=_follow(memory.log_step, dt, memory.rows, dt == dt),
            reports=reports,
            age=age,
            log_pace=log_pace,
            repeating=memory.repeating + rate * (same.to(dt.dtype) - memory.repeating),
            by_chance=by_chance,
            held=held,
            log_jump=log_jump,
            still=still,
        )
        rhythm = Rhythm(
            log_step=memory.log_step,
            ticks=dt / tick.where(reports > 0, tick.amax(-1, keepdim=True)).amin(-1),
            span=span,
            gap=(silence - span).where(present, 0),
            fresh=fresh,
            novel=(present & ~same).to(dt.dtype),
            pace=log_pace.exp(),
            fraction=(log_pace.exp() / self.error_seconds).clamp_max(1)
            if self.error_seconds
            else torch.ones_like(age),
            alive=(1 - (1 - sound) * others) * (1 - stuck),
        )
        return memory, (rhythm, held)

    def _compare(
        self, memory: Memory, held: tuple[Observed | None, ...], span: Tensor, fresh: Tensor
    ) -> tuple[Tensor, stillness.Stillness | None, Tensor]:
        """The memory's new `log_jump` and `still`, and how far each stream (B, M) is stuck."""
        if memory.still is None:
            return memory.log_jump, None, torch.zeros_like(span)
        model, at = self.model, list(self.compared)
        now, before = (
            torch.cat([bare(cast(Observed, rows[index]).measured) for index in at], 1)
            for rows in (held, memory.held)
        )
        jump = model.wrapped(now - before).square().sum(-1).sqrt()
        log_jump = _follow(memory.log_jump, jump, memory.reports[:, at], span[:, at] > 0)
        jitter = _JITTER * log_jump.exp()
        still = stillness.follow(model, memory.still, now, jitter, span[:, at], fresh[:, at])
        # It stays without a say through the others' pauses, but not for ever.
        faulty = still.faulty
        witnesses = ((1 - faulty) * fresh[:, at] ** 0.1).amax(-1, keepdim=True)
        stuck = dict(zip(at, (faulty * (3 * witnesses).clamp_max(1)).unbind(1), strict=True))
        each = [stuck.get(index, torch.zeros_like(span[:, 0])) for index in range(len(held))]
        return log_jump, still, torch.stack(each, 1)

    def start(self, streams: tuple[Observed, ...], usual_step: Tensor) -> Memory:
        """Before the first of `streams` (B, T, ...), whose rows are `usual_step` (B,) apart."""
        zeros = usual_step.new_zeros(len(usual_step), len(streams))
        held = tuple(
            None
            if stream.is_set
            else Observed(*(torch.zeros_like(bare(part)[:, 0]) for part in stream))
            for stream in streams
        )
        log_step = usual_step.log()
        log_pace = zeros + log_step[:, None]
        log_jump, still = zeros[:, :0], None
        if self.compared:
            own = [deviations(self.model.sensors[index], zeros).mean() for index in self.compared]
            log_jump = zeros[:, :1] + torch.stack(own).log()
            still = stillness.start(usual_step, len(own), self.model.motion.dims)
        rhythm = zeros[:, 0], log_step, zeros, zeros, log_pace, zeros + 0.3, zeros + 1
        return Memory(*rhythm, held, log_jump, still)


def _hold(stream: Observed, held: Observed | None) -> Observed | None:
    if held is None:
        return None
    pairs = zip(stream, held, strict=True)
    return Observed(*(bare(new).where(stream.present[..., None], bare(old)) for new, old in pairs))


def _repeats(stream: Observed, held: Observed | None, present: Tensor) -> Tensor:
    if held is None:
        return torch.zeros_like(present)
    return present & ((bare(stream.measured) != bare(held.measured))[:, 0].sum(-1) == 0)
