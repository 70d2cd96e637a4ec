"""The classical filters for sets and controls: one EKF, with a gate or with heavy tails."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dswtorch.data.batch import Batch
from dswtorch.filters import steps
from dswtorch.filters.gaussian import Track
from dswtorch.filters.safe.sensing import Model, Observed, Rowwise, update
from dswtorch.filters.safe.summary import Summary
from dswtorch.filters.scan import scan
from dswtorch.filters.steps import Belief
from dswtorch.tracking.adaptive import as_track, observed
from dswtorch.tracking.search import Settings
from dswtorch.tracking.tracker import Tracker

_NEVER = 1e30


class Given(NamedTuple):
    """What every classical filter is given of a batch."""

    dt: Tensor
    control: Tensor | None
    streams: tuple[Observed, ...]
    floor: Summary  # only to start from


class _Row(NamedTuple):
    dt: Tensor
    control: Tensor | None
    streams: tuple[Observed, ...]
    start: Belief
    waiting: Tensor
    constants: Tensor  # the gate, degrees and threshold; the process's and each stream's noise


class _Classical(nn.Module):
    """A step of `scan`. The constants come in the row, so that one kernel serves every trial."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(
        self, belief: Belief, row: _Row
    ) -> tuple[Belief, tuple[Belief, tuple[Rowwise, ...]]]:
        gate, degrees, threshold, agility, *noises = row.constants[:, None, None].unbind(-1)
        belief = steps.predict(belief, self.model.motion, row.dt, row.control, agility[:, 0, 0])
        belief = Belief(belief.mean[:, None], belief.root[:, None])
        surprises = self.model.confront(row.streams, belief)
        shares, weights = [], []
        for stream, surprise, noise in zip(row.streams, surprises, noises, strict=True):
            precision = 1 / noise
            nis = surprise.scaled(precision.sqrt()).misfit()[0]
            student = (degrees + surprise.residual.shape[-1]) / (degrees + nis)
            share = (student * threshold / nis.sqrt().maximum(threshold)).where(nis <= gate, 0)
            shares.append(stream.like(share[..., 0].where(stream.present, 0)))
            weights.append(share * precision)
        mean, root = update(self.model, belief, row.streams, surprises, weights)
        waiting = row.waiting[:, None] > 0
        belief = Belief(
            row.start.mean.where(waiting, self.model.wrapped(mean[:, 0])),
            row.start.root.where(waiting[..., None], root[:, 0]),
        )
        return belief, (belief, tuple(shares))


@torch.no_grad()
def given(tracker: Tracker, batch: Batch) -> Given:
    streams, control = observed(tracker.layout, batch), tracker.control_of(batch)
    found = tracker.floor(streams, batch.dt, control, tracker.floor.start(streams, batch.dt))[0]
    return Given(batch.dt, control, streams, found)


@torch.no_grad()
def run_classical(tracker: Tracker, given: Given, settings: Settings) -> Track:
    """As `tuning.run_baseline`. It starts where the floor has first confirmed the target."""
    found, model = given.floor, tracker.floor.model
    constants = [settings.get(name, _NEVER) for name in ("gate", "degrees", "threshold")]
    noises = ["process_noise", *(f"{stream}.noise" for stream in tracker.streams)]
    constants += [settings.get(name, 1.0) for name in noises]
    confirmed = (found.hits > 1.5).cumsum(1)
    start = Belief(found.mean, found.root)
    waiting = (confirmed <= 1).to(given.dt)
    row = _Row(*given[:3], start, waiting, given.dt.new_tensor(constants)[None, None])
    first = Belief(*(part[:, 0] for part in start))
    _, (belief, shares) = scan(_Classical(model), first, row, tracker.scan_backend)
    return as_track(found._replace(weights=shares), given.streams, belief.gaussian())
