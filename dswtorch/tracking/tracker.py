"""A trained tracker: features, a reliability network and the DSW-EKF that it steers."""

import copy
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from dswtorch.data.batch import Batch, Layout
from dswtorch.data.table import Table, read_table
from dswtorch.errors import DivergenceError, InputError
from dswtorch.filters.dswekf import DSWEKF
from dswtorch.filters.gaussian import Gaussian, Track
from dswtorch.filters.inputs import has_values
from dswtorch.filters.steps import innovate
from dswtorch.models.motion import DampedVelocity
from dswtorch.models.noise import surely_finite
from dswtorch.tracking.frame import as_frame
from dswtorch.tracking.start import locate
from dswtorch.tracking.steering import Steering, calibrated
from dswtorch.weights.features import Features

_CHUNK_STEPS = 4096  # of a long table at a time, which bounds the memory


class State(NamedTuple):
    """All that a tracker remembers between steps. Each tensor's first axis is the batch."""

    mean: Tensor
    covariance: Tensor
    started: Tensor
    history: Tensor
    memory: Tensor


class Tracker(nn.Module):
    """Turns a sequence table into a `Track`. `dswtorch.load` makes one from a checkpoint.

    `track`, `step` and `compile` are public, and so are `ekf`, the filter with its learned noise,
    and `streams`, the order of the weights.
    """

    prior_mean: Tensor
    prior_covariance: Tensor
    usual_variance: Tensor
    owners: Tensor

    def __init__(
        self,
        layout: Layout,
        ekf: DSWEKF,
        prior: Gaussian,
        features: Features,
        network: nn.Module,
        steering: Steering,
    ) -> None:
        super().__init__()
        self.layout, self.steering = layout, steering
        self.ekf, self.features, self.network = ekf, features, network
        self.register_buffer("prior_mean", prior.mean)
        self.register_buffer("prior_covariance", prior.covariance)
        self.register_buffer("usual_variance", torch.zeros_like(prior.mean))
        # (F, C): 1 where a feature and a measured number belong to one stream.
        of_feature, of_number = (
            np.array([name.partition(".")[0] for name in names], dtype=str)
            for names in (layout.features, layout.measured_columns)
        )
        owners = torch.tensor(of_feature[:, None] == of_number, dtype=torch.float32)
        self.register_buffer("owners", owners, persistent=False)
        self.latency = nn.Parameter(torch.zeros(())) if steering.latency else None
        # In a list, which hides it from the optimiser and the checkpoint.
        sensors = {name: copy.deepcopy(sensor) for name, sensor in ekf.sensors.items()}
        configured = DSWEKF(
            copy.deepcopy(ekf.motion), sensors, ekf.backend, iterations=ekf.iterations
        )
        self._configured = [configured.requires_grad_(False)]
        self._compiled_run: Callable[..., tuple[Track, State]] | None = None
        self.config: dict[str, Any] = {}
        self.baselines: dict[str, Any] = {}

    @property
    def streams(self) -> list[str]:
        """The streams' names, in the order of a track's weights."""
        return self.layout.streams

    @torch.no_grad()
    def track(self, table: Table, smooth: bool = False) -> Track:
        """Track one table: a `Track` with B = 1, angles in radians. The truth is not read."""
        if not isinstance(table, Table):
            raise InputError(
                f"track takes a Table, as from read_table, not a {type(table).__name__}"
            )
        batch, state, pieces = self.layout.batch([table]), None, []
        try:
            for start in range(0, len(table), _CHUNK_STEPS):
                rows = batch.between(start, start + _CHUNK_STEPS).to(self.prior_mean.device)
                piece, state = self.run(rows, state)
                pieces.append(piece)
        except DivergenceError as error:
            raise InputError(f"{table.source or table.name}: from step {start}, {error}") from error
        track = Track.join(pieces)
        return self.ekf.smooth(track, batch.dt.to(track.mean)) if smooth else track

    def track_frame(self, table: Table | str | Path, smooth: bool = False) -> pd.DataFrame:
        """The columns that `dswtorch track` writes. With `smooth`, later rows count too."""
        table = table if isinstance(table, Table) else read_table(table)
        return as_frame(self.track(table, smooth), self.layout, table)

    @torch.inference_mode()
    def step(
        self, row: Mapping[str, float], state: State | None = None, dt: float | None = None
    ) -> tuple[Track, State]:
        """One step: a `Track` with B = T = 1, and the state for the next call.

        `row` is named and scaled like a table's, and may leave out what is missing. `dt` is the
        seconds since the last step, by default the usual step of the training data.
        """
        known = self.layout.input_columns
        for name, value in row.items():
            if name not in known and name != "time" and not name.startswith("truth."):
                raise InputError(f"row has '{name}', but the tracker reads {', '.join(known)}")
            if name in known and math.isinf(value):
                raise InputError(f"row's '{name}' is infinite; a missing value is NaN or left out")
        dt = self.layout.step if dt is None else dt
        if not 0 <= dt < math.inf:
            raise InputError(f"dt must be finite and not negative, but is {dt}")
        rows = self.layout.rows(row, np.array([dt])).to(self.prior_mean.device)
        if self._compiled_run is None or state is None or not state.started.item():
            return self.run(rows, state)
        track, after = self._compiled_run(rows, state, under_way=True)
        if surely_finite(track.mean) and surely_finite(track.covariance):
            return track, after
        return self.run(rows, state)  # compiled code checks nothing; this names the cause

    def compile(self, **options: Any) -> None:
        """Make `step` several times faster, through `torch.compile` with these `options`.

        The second step from then on takes about a minute, and needs a C++ compiler.
        """
        compiled = torch.compile(self.run, fullgraph=True, dynamic=False, **options)
        self._compiled_run = torch._dynamo.config.patch(allow_rnn=True)(compiled)

    def forward(self, batch: Batch, weights_only: bool = False) -> Track:
        """Track whole sequences from the prior. What stands in the padding means nothing."""
        return self.run(batch, None, weights_only)[0]

    def initial_state(self, sequences: int) -> State:
        zeros = self.prior_mean.new_zeros
        return State(
            self.prior_mean.repeat(sequences, 1),
            self.prior_covariance.repeat(sequences, 1, 1),
            zeros(sequences, dtype=torch.bool),
            zeros(sequences, self.features.memory_size),
            zeros(sequences, cast(int, self.network.memory_size)),
        )

    def run(
        self, batch: Batch, state: State | None, weights_only: bool = False, under_way: bool = False
    ) -> tuple[Track, State]:
        """Go on from `state` through `batch`.

        With `weights_only`, only the weights learn. `under_way` promises that every sequence has
        found its start, which a compiler cannot see for itself.
        """
        state = self.initial_state(len(batch.dt)) if state is None else state
        batch = batch.float()
        inputs, history = self.features(batch.measured, batch.features, batch.dt, state.history)
        outputs, memory = self.network(inputs, state.memory)
        commands = self.steering.decode(
            outputs.to(inputs.dtype), len(self.streams), batch.measured.shape[-1], weights_only
        )
        if commands.correction is not None:
            # Masked first: the slope of an encoding at NaN would reach the network.
            correction = commands.correction.where(self._familiar(batch), 0)
            batch = batch._replace(measured=batch.measured + 2 * self.features.unit * correction)
        arguments, started = self._filter_arguments(batch, state, under_way)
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
        return track._replace(mean=mean, covariance=covariance), state

    def _familiar(self, batch: Batch) -> Tensor:
        """(B, T, C): the measurements that are there, with any of their stream's features.

        One that has none comes from another front end, whose errors the network has not learned.
        """
        known = (batch.features == batch.features).to(self.owners.dtype) @ self.owners
        return (known >= self.owners.sum(0).clamp_max(1)) & ~batch.measured.isnan()

    def configured_filter(self) -> DSWEKF:
        """The filter with the constants of the configuration, none of them learned."""
        return self._configured[0].to(self.prior_mean.device)

    def filter_arguments(self, batch: Batch) -> dict[str, Any]:
        """`observations`, `geometry`, `dt` and `prior`, with which any DSWEKF can run `batch`."""
        return self._filter_arguments(batch.float(), self.initial_state(len(batch.dt)))[0]

    @torch.no_grad()
    def log_likelihoods(self, batch: Batch) -> Tensor:
        """(B, T, M): each stream's log p(y | true state), or NaN where either is missing."""
        batch = batch.float()
        observations, geometry = self._observations(batch)
        state = nn.functional.pad(batch.truth, (0, self.ekf.motion.size - batch.truth.shape[-1]))
        fits = []
        for name, sensor in self.configured_filter().sensors.items():
            one = innovate(sensor, state, observations[name], geometry.get(name))
            fits.append(-(one.residual.square().sum(-1) + one.log_normalizer) / 2)
        return torch.stack(fits, -1)

    def _observations(self, batch: Batch) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        measured = self.layout.by_stream(batch.measured, self.layout.measurement)
        observations = {name: s.encode(measured[name]) for name, s in self.ekf.sensors.items()}
        return observations, self.layout.by_stream(batch.geometry, self.layout.geometry)

    def _filter_arguments(
        self, batch: Batch, state: State, under_way: bool = False
    ) -> tuple[dict[str, Any], Tensor | None]:
        """Also gives (B, T): from when the filter has had a place to start; None if all along."""
        observations, geometry = self._observations(batch)
        mean, started = state.mean, None
        if not (under_way or (has_values(state.started) and state.started.all())):
            started, start = self._find_start(batch, observations, geometry)
            mean = start.where((started[:, -1] & ~state.started)[:, None], mean)
            started = started | state.started[:, None]
            observations = {
                n: y.where(started[..., None], torch.nan) for n, y in observations.items()
            }
        prior = Gaussian(mean, state.covariance)
        streams = {"observations": observations, "geometry": geometry}
        return streams | {"dt": batch.dt, "prior": prior}, started

    @torch.no_grad()
    def _find_start(
        self, batch: Batch, observations: dict[str, Tensor], geometry: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """(B, T): whether a step so far had measurements enough; and the state (B, Dx) it gives."""
        there = ~batch.measured.isnan()
        dims = len(self.layout.target)
        if self.layout.direct:
            whole = there.unflatten(-1, (-1, dims)).all(-1)
            started = whole.any(-1).cumsum(1) > 0
        else:
            # One more number than unknowns settles a mirror image, if the streams have so many.
            ever = min(dims + 1, there.shape[-1])
            started = (there.sum(-1) >= ever).cumsum(1) > 0
        first = (~started).sum(1).clamp_max(started.shape[1] - 1)

        def at_first(values: Tensor) -> Tensor:
            return values.take_along_dim(first[:, None, None], 1)[:, 0]

        if not self.layout.direct:
            observed, places = pytree.tree_map(at_first, (observations, geometry))
            return started, locate(self.ekf, observed, places, self.prior_mean)
        # Any of the streams will do, since the prior around it is wide.
        stream = at_first(whole).to(torch.int32).argmax(-1)[:, None, None]
        place = at_first(batch.measured).unflatten(-1, (-1, dims)).take_along_dim(stream, 1)[:, 0]
        return started, torch.cat([place, self.prior_mean[dims:].expand(len(place), -1)], -1)
