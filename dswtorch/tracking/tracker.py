"""What every tracker offers: whole tables, single rows, and the plain filters to compare with."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from dswtorch.data.batch import Batch, Layout
from dswtorch.data.table import Table, TableLike, as_table
from dswtorch.errors import DivergenceError, InputError, InputWarning, SlowPathWarning
from dswtorch.filters.dswekf import DSWEKF
from dswtorch.filters.gaussian import Gaussian, Track
from dswtorch.filters.inputs import has_values
from dswtorch.filters.live import Packed, UntraceableError, compile_live
from dswtorch.filters.safe.floor import Floor
from dswtorch.filters.steps import innovate
from dswtorch.models.noise import surely_finite
from dswtorch.tracking.adaptive import PLAIN_FLOOR, FloorSettings, as_track, floor_of, observed
from dswtorch.tracking.frame import as_frame
from dswtorch.tracking.rows import Held, one_step
from dswtorch.tracking.start import filter_arguments, observations_of
from dswtorch.tracking.steering import Steering
from dswtorch.weights.features import Features

_CHUNK_STEPS = 4096  # of a long table at a time, which bounds the memory
_STRANGE = 0.5  # beyond this strangeness, most of the track is the floor's

# Kept apart from the trackers, which can thus be copied and pickled.
_live_steps: WeakKeyDictionary["Tracker", Callable[..., Any] | None] = WeakKeyDictionary()


class Outcome(NamedTuple):
    """A run's track and, from a safe tracker, what it is made of."""

    track: Track
    steered: Track | None = None
    floor: Track | None = None
    strangeness: Tensor | None = None
    """(B, T, S), for each of `Tracker.signs`."""
    rows: tuple[Tensor, ...] = ()
    """(B, T, J) for each set: the weight of each of its rows."""


class Streaming(NamedTuple):
    """The state of `Tracker.step`."""

    state: Any
    warned: bool
    held: Held


class Tracker(nn.Module):
    """Turns a sequence table into a `Track`. `load`, `train` and `adaptive` make one.

    `track`, `track_frame`, `step` and `compile` are public, and so are `ekf`, the filter with its
    learned noise, and `streams`, the order of the weights.
    """

    prior_mean: Tensor
    prior_covariance: Tensor
    usual_variance: Tensor
    signs: tuple[str, ...] = ()

    def __new__(
        cls,
        layout: Layout | None = None,
        ekf: DSWEKF | None = None,
        prior: Gaussian | None = None,
        features: Features | None = None,
        network: nn.Module | None = None,
        steering: Steering | None = None,
        floor: FloorSettings | None = None,
    ) -> "Tracker":
        """`Tracker(...)` makes the kind that its `steering` asks for, as `Path(...)` does."""
        if cls is Tracker:
            from dswtorch.tracking.plain import PlainTracker
            from dswtorch.tracking.safe import SafeTracker

            cls = SafeTracker if steering and steering.safe else PlainTracker
        return super().__new__(cls)

    def __init__(
        self,
        layout: Layout,
        ekf: DSWEKF,
        prior: Gaussian,
        features: Features,
        network: nn.Module,
        steering: Steering,
        floor: FloorSettings = PLAIN_FLOOR,
    ) -> None:
        super().__init__()
        self.layout, self.steering, self.floor_settings = layout, steering, floor
        self.ekf, self.features, self.network = ekf, features, network
        self.register_buffer("prior_mean", prior.mean)
        self.register_buffer("prior_covariance", prior.covariance)
        self.register_buffer("usual_variance", torch.zeros_like(prior.mean))
        self.latency = nn.Parameter(torch.zeros(())) if steering.latency else None
        sensors = {name: copy.deepcopy(sensor) for name, sensor in ekf.sensors.items()}
        configured = DSWEKF(
            copy.deepcopy(ekf.motion), sensors, ekf.backend, iterations=ekf.iterations
        ).requires_grad_(False)
        # In a tuple, which hides them from the optimiser and the checkpoint.
        self._untrained = configured, floor_of(configured, layout, prior, floor)
        self.config: dict[str, Any] = {}
        self.baselines: dict[str, Any] = {}

    @property
    def streams(self) -> list[str]:
        """The streams' names, in the order of a track's weights."""
        return self.layout.streams

    @torch.no_grad()
    def track(self, table: Table, smooth: bool = False) -> Track:
        """Track one table: a `Track` with B = 1, angles in radians. The truth is not read.

        With `smooth`, each estimate also uses the rows after it.
        """
        if not isinstance(table, Table):
            raise InputError(
                f"track takes a Table, as from read_table, not a {type(table).__name__}"
            )
        where, batch = table.source or table.name, self.layout.batch([table])
        try:
            outcome = self.in_pieces(batch)
        except DivergenceError as error:
            raise InputError(f"{where}: {error}") from error
        if outcome.strangeness is not None:
            strange = (outcome.strangeness[0] > _STRANGE).float().mean(0)
            if strange.max() > 0.25:
                self._warn_of(where, strange)
        return self.smoothed(batch.to(self.prior_mean.device)) if smooth else outcome.track

    def track_frame(self, table: TableLike, smooth: bool = False) -> pd.DataFrame:
        """The columns that `dswtorch track` writes, for a DataFrame, a `Table` or a path."""
        table = as_table(table)
        return as_frame(self.track(table, smooth), self.layout, table, self.ekf.motion)

    @torch.inference_mode()
    def step(
        self, row: Mapping[str, Any], state: Streaming | None = None, dt: float | None = None
    ) -> tuple[Track, Streaming]:
        """One step: a `Track` with B = T = 1, and the state for the next call.

        `row` is named and scaled like a table's, and may leave out what is missing. Under a
        set's name it has that set's rows, as a DataFrame or a list of dicts. A control holds until
        its next value. `dt` is the seconds since the last step, by default the usual step of the
        training data. The first call takes some seconds, in which the step is compiled.
        """
        before, warned, held = state or (None, False, {})
        rows, held = one_step(self.layout, row, self.layout.step if dt is None else dt, held)
        rows = rows if self.prior_mean.is_cpu else rows.to(self.prior_mean.device)
        before = self.initial_state(rows) if before is None else before
        track, strangeness, after = self._live_step(rows, before)
        # On so few numbers, Python is several times as quick as torch.
        numbers = chain(*track.mean.tolist()[0], *track.covariance.tolist()[0][0])
        if not math.isfinite(sum(numbers)):
            _check_finite(track, 0)
        if not warned and strangeness is not None and max(strangeness.tolist()[0][0]) > _STRANGE:
            self._warn_of("the stream of rows", strangeness[0, 0])
            warned = True
        return track, Streaming(after, warned, held)

    def compile(self, **options: Any) -> None:
        """Compile `step` now, and not at its first call. The `options` have no effect."""
        self.step({})

    def forward(self, batch: Batch, weights_only: bool = False) -> Track:
        """Track whole sequences from the prior. What stands in the padding means nothing."""
        return self.outcome(batch, weights_only).track

    def outcome(self, batch: Batch, weights_only: bool = False) -> Outcome:
        outcome = self.run(batch, self.initial_state(batch), weights_only)[0]
        _check_finite(outcome.track, 0)
        return outcome

    def initial_state(self, batch: Batch) -> Any:
        raise NotImplementedError

    def run(self, batch: Batch, state: Any, weights_only: bool = False) -> tuple[Outcome, Any]:
        """Go on from `state` through `batch`. With `weights_only`, only the weights learn."""
        raise NotImplementedError

    def smoothed(self, batch: Batch) -> Track:
        """One sequence's track, with each estimate given all its rows."""
        raise NotImplementedError

    def in_pieces(self, batch: Batch) -> Outcome:
        """As `outcome`, in bounded memory."""
        state, pieces = None, []
        for start in range(0, batch.dt.shape[1], _CHUNK_STEPS):
            rows = batch.between(start, start + _CHUNK_STEPS).to(self.prior_mean.device)
            piece, state = self.run(rows, self.initial_state(rows) if state is None else state)
            _check_finite(piece.track, start)
            pieces.append(piece)
        return pytree.tree_map(lambda *x: None if x[0] is None else torch.cat(x, 1), *pieces)

    def _step(self, rows: Batch, state: Any) -> tuple[Track, Tensor | None, Any]:
        outcome, state = self.run(rows, state.unpacked() if isinstance(state, Packed) else state)
        return outcome.track, outcome.strangeness, state

    def _packed_step(self, rows: Batch, state: Packed) -> tuple[Track, Tensor | None, Packed]:
        track, strangeness, after = self._step(rows, state)
        return track, strangeness, Packed.of(after)

    def _live_step(self, rows: Batch, state: Any) -> tuple[Track, Tensor | None, Any]:
        try:
            if self not in _live_steps:
                _live_steps[self] = None
                # A trace is of one number of rows, so sets stay with the kernels.
                if rows.dt.is_cpu and self.ekf.backend != "torch" and not self.layout.sets:
                    self.layout.fill_caches()  # or the step would seem to keep a state
                    # Through a twin with the same parts, which does not keep this one alive.
                    twin = copy.copy(self)
                    # Every call looks for changes in all that the twin holds.
                    twin.config = {"objective": self.config.get("objective", {})}
                    twin.baselines = {}
                    _live_steps[self] = compile_live(twin._packed_step)
            if (live := _live_steps[self]) is None:
                return self._step(rows, state)
            return live(rows, state if isinstance(state, Packed) else Packed.of(state))
        except UntraceableError as error:
            _live_steps[self] = None
            warnings.warn(f"step is not compiled: {error}", SlowPathWarning, stacklevel=4)
            return self._step(rows, state)

    def _warn_of(self, where: str, strangeness: Tensor) -> None:
        message = (
            f"{where}: is unlike the training data ({self.signs[int(strangeness.argmax())]}), "
            "so the untrained floor tracks it there, and not the network"
        )
        warnings.warn(message, InputWarning, stacklevel=4)

    @property
    def floor(self) -> Floor:
        """The self-tuning filter of the configured model, none of which is learned."""
        return self._untrained[1]

    @property
    def scan_backend(self) -> str:
        return "auto" if self.ekf.backend == "compiled" else self.ekf.backend

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> "Tracker":
        """Moving a tracker to a device moves what it hides too."""
        for hidden in self._untrained:
            hidden._apply(function)
        return super()._apply(function, recurse)

    def control_of(self, batch: Batch) -> Tensor | None:
        return batch.control if self.layout.control else None

    def adaptive(self, batch: Batch) -> Track:
        """Whole sequences by the floor alone."""
        streams = observed(self.layout, batch)
        memory = self.floor.start(streams, batch.dt)
        return as_track(self.floor(streams, batch.dt, self.control_of(batch), memory)[0], streams)

    def configured_filter(self) -> DSWEKF:
        """The filter with the constants of the configuration, none of them learned."""
        return self._untrained[0]

    def filter_arguments(self, batch: Batch) -> dict[str, Any]:
        """`observations`, `geometry`, `dt` and `prior`, with which any DSWEKF can run `batch`."""
        count, mean = len(batch.dt), self.prior_mean
        prior = Gaussian(mean.repeat(count, 1), self.prior_covariance.repeat(count, 1, 1))
        none = torch.zeros(count, dtype=torch.bool, device=mean.device)
        return filter_arguments(self.ekf, self.layout, batch.float(), mean, prior, none)[0]

    @torch.no_grad()
    def log_likelihoods(self, batch: Batch) -> Tensor:
        """(B, T, M): each stream's log p(y | true state), or NaN where either is missing."""
        observations, geometry = observations_of(self.ekf, self.layout, batch)
        state = nn.functional.pad(batch.truth, (0, self.ekf.motion.size - batch.truth.shape[-1]))
        fits = []
        for name, sensor in self.configured_filter().sensors.items():
            one = innovate(sensor, state, observations[name], geometry.get(name))
            fits.append(-(one.residual.square().sum(-1) + one.log_normalizer) / 2)
        return torch.stack(fits, -1).float()


def _check_finite(track: Track, first: int) -> None:
    if not has_values(track.mean) or (
        surely_finite(track.mean) and surely_finite(track.covariance)
    ):
        return
    finite = track.mean.isfinite().all(-1) & track.covariance.isfinite().flatten(2).all(-1)
    if not finite.all():
        raise DivergenceError(
            f"the filter left the finite numbers at step {first + int((~finite).nonzero()[0, 1])}: "
            "look for a value or a gap there that is too large, or a model's NaN"
        )
