"""The paper's form, `steering.safe=false`: a network in open loop steers one DSW-EKF.

Checkpoints of format 1 hold this tracker.
"""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from dswtorch.data.batch import Batch
from dswtorch.errors import InputError
from dswtorch.filters.gaussian import Gaussian, Track
from dswtorch.filters.scan import scan
from dswtorch.models.motion import DampedVelocity
from dswtorch.tracking.start import filter_arguments
from dswtorch.tracking.steering import calibrated
from dswtorch.tracking.tracker import Outcome, Tracker


class State(NamedTuple):
    """All that the tracker remembers between steps. Each tensor's first axis is the batch."""

    mean: Tensor
    covariance: Tensor
    started: Tensor
    history: Tensor
    memory: Tensor


class PlainTracker(Tracker):
    owners: Tensor

    def __init__(self, *parts: Any, **named: Any) -> None:
        super().__init__(*parts, **named)
        if self.layout.sets or self.layout.control:
            raise InputError("steering.safe=false takes neither sets nor a control")
        # (F, C): 1 where a feature and a measured number belong to one stream.
        of_feature, of_number = (
            np.array([name.partition(".")[0] for name in names], dtype=str)
            for names in (self.layout.features, self.layout.measured_columns)
        )
        owners = torch.tensor(of_feature[:, None] == of_number, dtype=torch.float32)
        self.register_buffer("owners", owners, persistent=False)

    def initial_state(self, batch: Batch) -> State:
        zeros, sequences = self.prior_mean.new_zeros, len(batch.dt)
        return State(
            self.prior_mean.repeat(sequences, 1),
            self.prior_covariance.repeat(sequences, 1, 1),
            zeros(sequences, dtype=torch.bool),
            zeros(sequences, self.features.memory_size),
            zeros(sequences, cast(int, self.network.memory_size)),
        )

    def run(self, batch: Batch, state: State, weights_only: bool = False) -> tuple[Outcome, State]:
        batch = batch.float()
        row = batch.measured, batch.features, batch.dt, None
        history, inputs = scan(self.features, state.history, row, self.scan_backend)
        outputs, memory = self.network(inputs, state.memory)
        commands = self.steering.decode(
            outputs.to(inputs.dtype), len(self.streams), batch.measured.shape[-1], weights_only
        )
        if commands.correction is not None:
            # Masked first: the slope of an encoding at NaN would reach the network.
            correction = commands.correction.where(self._familiar(batch), 0)
            batch = batch._replace(measured=batch.measured + 2 * self.features.unit * correction)
        before = Gaussian(state.mean, state.covariance)
        arguments, started = filter_arguments(
            self.ekf, self.layout, batch, self.prior_mean, before, state.started
        )
        damped = isinstance(self.ekf.motion, DampedVelocity)
        track = self.ekf(
            weights=commands.weights,
            process_scale=commands.process_scale,
            control=commands.damping if damped else None,
            **arguments,
        )
        mean, covariance = track.mean, track.covariance
        if started is not None:  # before the start, a later measurement must not show
            mean = mean.where(started[..., None], self.prior_mean)
        begun = state.started if started is None else started[:, -1]
        state = State(mean[:, -1], covariance[:, -1], begun, history, memory)
        if self.latency is not None:
            mean = self.ekf.motion(mean, self.latency.expand_as(batch.dt))
        if commands.doubt is not None:
            covariance = calibrated(covariance, commands.doubt, self.usual_variance)
        return Outcome(track._replace(mean=mean, covariance=covariance)), state

    def smoothed(self, batch: Batch) -> Track:
        track = self.in_pieces(batch).track
        return self.ekf.smooth(track, batch.dt.to(track.mean))

    def _familiar(self, batch: Batch) -> Tensor:
        """(B, T, C): the measurements that are there, with any of their stream's features.

        One that has none comes from another front end, whose errors the network has not learned.
        """
        known = (batch.features == batch.features).to(self.owners.dtype) @ self.owners
        return (known >= self.owners.sum(0).clamp_max(1)) & ~batch.measured.isnan()
