"""The temporal model for streams that each report a location, and its EM."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from dswtorch.structure.chain import Evidence, Posterior, smoothed
from dswtorch.structure.densities import average, log_normal
from dswtorch.structure.dynamics import Dynamics, Mode
from dswtorch.structure.em import Fit, expectation_maximisation
from dswtorch.structure.grid import Grid

BATCH_STATES = 2**22  # beliefs held at once, which bounds the memory
NARROWEST_NOISE = 0.5  # cells; a narrower Gaussian falls between the centres
MOST_PERSISTENT = 0.999
SECOND_OBJECT_COST = 1.0  # nats for each reading that is put down to a persistent background


class _Terms(NamedTuple):
    """The evidence of a batch, with what the M step needs again."""

    evidence: Evidence
    present: Tensor  # (B, T, M)
    residual: Tensor  # (B, T, M, L) from each cell
    follows: Tensor  # (B, T, M) there is a reading before this one
    change: Tensor  # (B, T, M) since that reading
    stayed: Tensor  # (B, T, M) the chance that a lasting background reading repeats it


@dataclass(frozen=True)
class MeasurementModel:
    """Each stream reports the source with Gaussian noise, or else a background.

    The background is uniform when a stream first loses the source. After that it stays near
    the stream's last reading with probability `persistence`, as a second face or voice does.
    Under a uniform background alone, following the smoothest stream is always most likely,
    whether or not that stream is right. A persistent background could in turn explain every
    smooth stream and leave the source unobserved, so each use of it has a fixed prior cost.
    """

    grid: Grid
    dynamics: Dynamics
    noise: Tensor  # (M,) variance about the source
    persistence: Tensor  # (M,)
    drift: Tensor  # (M,) variance of a persistent background about its last reading

    @classmethod
    def initial(cls, grid: Grid, sequences: Sequence[Tensor]) -> Self:
        """A start for EM, from how far the readings (T, M) of each stream move in a step."""
        changes = []
        for readings in sequences:
            last = _last_reading(readings[None])[0]
            changes.append(grid.shortest(readings - last).abs())
        spread = (1.5 * torch.cat(changes).nanmedian(0).values).nan_to_num().clamp_min(grid.spacing)
        step = float(spread.min()) / grid.spacing
        dynamics = Dynamics.initial(grid.cells, len(spread), step, like=spread)
        return cls(grid, dynamics, spread**2, torch.full_like(spread, 0.8), spread**2)

    def infer(self, sequences: Sequence[Tensor], mode: Mode) -> Iterator[Posterior]:
        """The posterior of each sequence of readings (T, M) in turn, with no batch axis."""
        for readings, valid in self._batches(sequences):
            posterior = self.dynamics.infer(self._terms(readings, valid).evidence, mode)
            for location, observed_at, total, steps in zip(*posterior, valid.sum(1), strict=True):
                yield Posterior(location[:steps], observed_at[:steps], total)

    def fit(self, sequences: Sequence[Tensor], passes: int, tolerance: float = 1e-3) -> Fit[Self]:
        """EM from this model, on sequences of readings (T, M) with NaN where missing."""
        return expectation_maximisation(
            self, lambda model: model._improve(sequences), passes, tolerance
        )

    def _improve(self, sequences: Sequence[Tensor]) -> tuple[Self, float]:
        batches = (self._expectations(*batch) for batch in self._batches(sequences))
        totals = [torch.stack(parts).sum(0) for parts in zip(*batches, strict=True)]
        log_likelihood, moves, switches, sums = totals
        present, observed, error, lasting, stayed, change = sums
        narrowest = (NARROWEST_NOISE * self.grid.spacing) ** 2
        model = replace(
            self,
            dynamics=self.dynamics.refit(moves, switches),
            noise=average(error, observed, self.noise).clamp_min(narrowest),
            persistence=average(stayed, lasting, self.persistence).clamp_max(MOST_PERSISTENT),
            drift=average(change, stayed, self.drift).clamp_min(narrowest),
        )
        return model, float(log_likelihood / present.sum())

    def _expectations(self, readings: Tensor, valid: Tensor) -> tuple[Tensor, ...]:
        terms = self._terms(readings, valid)
        posterior, counts = smoothed(terms.evidence, self.dynamics.motion, self.dynamics.switching)
        lasting = counts.switches[..., 0, 0] * terms.follows
        per_step = [
            terms.present.to(readings),
            terms.present * posterior.observing,
            terms.present * (posterior.observed_at * terms.residual**2).sum(-1),
            lasting,
            lasting * terms.stayed,
            lasting * terms.stayed * terms.change**2,
        ]
        return (
            posterior.log_likelihood.sum(),
            counts.moves,
            counts.switches.sum((0, 1)),
            torch.stack(per_step).sum((1, 2)),
        )

    def _terms(self, readings: Tensor, valid: Tensor) -> _Terms:
        present, change = ~readings.isnan(), readings - _last_reading(readings)
        follows, change = ~change.isnan(), self.grid.shortest(change.nan_to_num())
        residual = self.grid.shortest(
            readings.nan_to_num()[..., None] - self.grid.centres(readings)
        )
        near_last = (log_normal(change, self.drift) - SECOND_OBJECT_COST).exp()
        staying = self.persistence * near_last * self.grid.period
        over_uniform = staying + 1 - self.persistence
        evidence = Evidence(
            source=log_normal(residual, self.noise[:, None]).mul_(present[..., None]),
            background=-readings.new_tensor(self.grid.period).log() * present,
            persistence=over_uniform.log() * follows,
            valid=valid,
        )
        return _Terms(evidence, present, residual, follows, change, staying / over_uniform)

    def _batches(self, sequences: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Readings (B, T, M) padded with NaN, and which steps (B, T) are real."""
        states = max(map(len, sequences)) * self.grid.cells * 2 ** len(self.noise)
        size = max(1, BATCH_STATES // states)
        for first in range(0, len(sequences), size):
            group = list(sequences[first : first + size])
            real = [part.new_ones(len(part), dtype=torch.bool) for part in group]
            yield pad_sequence(group, True, torch.nan), pad_sequence(real, True)


def _last_reading(readings: Tensor) -> Tensor:
    """(B, T, M) each stream's latest reading before each step, or NaN if there is none."""
    earlier = torch.cat([torch.full_like(readings[:, :1], torch.nan), readings[:, :-1]], 1)
    step = torch.arange(readings.shape[1], device=readings.device)[:, None]
    return earlier.gather(1, (step * ~earlier.isnan()).cummax(1).values)
