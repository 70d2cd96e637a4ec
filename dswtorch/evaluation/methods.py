"""The methods that an evaluation can compare, by name."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch

from dswtorch.data.batch import Batch, Layout
from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.evaluation import rivals
from dswtorch.evaluation.results import Estimate
from dswtorch.evaluation.rivals import Tuning, run_kalman, run_oracle, run_particles
from dswtorch.filters.gaussian import Track
from dswtorch.structure.tables import track_tables
from dswtorch.tracking.search import Settings
from dswtorch.tracking.tracker import Tracker
from dswtorch.training.preparation import in_batches

Run = Callable[[Tracker, Batch, Settings], Track]
Tune = Callable[[Tracker, Sequence[Batch]], Tuning]

_UNTUNED = ("learned", "adaptive", "ekf")


class Bench:
    """A tracker and the tables to score. `training` gives the tables on which rivals are tuned."""

    def __init__(
        self, tracker: Tracker, tables: Sequence[Table], training: Callable[[], Sequence[Table]]
    ) -> None:
        self.tracker, self._training = tracker, training
        self.tables = sorted(tables, key=len, reverse=True)  # the order that batching keeps
        self.batches = in_batches(_sequences(tracker, self.tables))
        self.tunings: dict[str, Tuning] = {}

    @cached_property
    def training(self) -> list[Batch]:
        return _sequences(self.tracker, self._training())

    @torch.no_grad()
    def estimates(self, run: Callable[[Batch], Track], inflation: float = 1.0) -> list[Estimate]:
        """What `run` makes of each table."""
        dims, found = len(self.tracker.layout.target), []
        for batch in self.batches:
            track = run(batch)
            for i, steps in enumerate(batch.valid.sum(1).tolist()):
                mean, covariance = track.mean[i, :steps, :dims], track.covariance[i, :steps]
                covariance = inflation * covariance[:, :dims, :dims]
                found.append(Estimate(mean.clone(), covariance, track.weights[i, :steps].clone()))
        return found


Method = Callable[[Bench], list[Estimate]]  # raises InputError where it does not apply


def standard_methods(streams: Sequence[str]) -> dict[str, Method]:
    """Those that need only the checkpoint."""
    return {
        "learned": lambda bench: bench.estimates(bench.tracker),
        "adaptive": lambda bench: bench.estimates(bench.tracker.adaptive),
        "ekf": partial(_fixed, run_kalman, {}),
        **{f"only_{stream}": partial(_only, stream) for stream in streams},
        "ekf_tuned": partial(_stored, "ekf_tuned"),
        "ekf_gated": partial(_stored, "ekf_gated"),
        "oracle_dirichlet": partial(_fixed, run_oracle, {"alpha": 1.1}),
        "oracle_gaussian": partial(_fixed, run_oracle, {"mean": 0.5, "variance": 0.1}),
    }


def all_methods(streams: Sequence[str]) -> dict[str, Method]:
    """Also those that are first tuned on the training tables, or that learn without truth."""
    tuned: dict[str, tuple[Run, Tune]] = {
        "gehrig": (run_kalman, partial(rivals.tune_kalman, iterations=[3])),
        "gerlach": (run_particles, partial(rivals.tune_particles, adaptive=False)),
        "qian": (run_particles, partial(rivals.tune_particles, adaptive=True)),
        "student_t": (run_kalman, partial(rivals.tune_kalman, degrees=[1.0, 4.0])),
        "huber": (run_kalman, partial(rivals.tune_kalman, threshold=[0.5, 1.5])),
        "oracle_dirichlet_tuned": (
            run_oracle,
            partial(rivals.tune_oracle, priors=rivals.DIRICHLET_PRIORS),
        ),
        "oracle_gaussian_tuned": (
            run_oracle,
            partial(rivals.tune_oracle, priors=rivals.GAUSSIAN_PRIORS),
        ),
    }
    methods = standard_methods(streams) | {"structure": _structure}
    methods |= {name: partial(_tuned, name, *parts) for name, parts in tuned.items()}
    return dict(sorted(methods.items(), key=lambda item: item[0].startswith("oracle_")))


def log_methods() -> dict[str, Method]:
    """Those that can run a model with sets or a control. Its training tuned them all."""
    stored = ("ekf_tuned", "ekf_gated", "huber", "student_t")
    untuned = {name: method for name, method in standard_methods([]).items() if name in _UNTUNED}
    return untuned | {name: partial(_stored, name) for name in stored}


def choose_methods(choice: str | Sequence[str], layout: Layout) -> dict[str, Method]:
    """`choice` is a name or a list of them; "standard" and "all" stand for several."""
    known = log_methods() if layout.is_log else all_methods(layout.streams)
    chosen: dict[str, Method] = {}
    sets = {"standard": known if layout.is_log else standard_methods(layout.streams), "all": known}
    for name in choice if isinstance(choice, list | tuple) else [choice]:
        if name not in [*sets, *known]:
            raise InputError(f"methods: {name!r} is none of {', '.join([*sets, *known])}")
        chosen |= sets[name] if name in sets else {name: known[name]}
    if not chosen:
        raise InputError("methods: name at least one")
    return chosen


def _sequences(tracker: Tracker, tables: Sequence[Table]) -> list[Batch]:
    tracker.layout.check(tables)
    return [tracker.layout.sequence(table) for table in tables]


def _fixed(run: Run, settings: Settings, bench: Bench) -> list[Estimate]:
    inflation = settings.get("inflation", 1.0)
    return bench.estimates(lambda batch: run(bench.tracker, batch, settings), inflation)


def _only(stream: str, bench: Bench) -> list[Estimate]:
    tracker, layout = bench.tracker, bench.tracker.layout
    if not any(stream in table.streams for table in bench.tables):
        raise InputError(f"no table has the stream {stream}")
    own = torch.tensor([name.partition(".")[0] == stream for name in layout.measured_columns])

    def run(batch: Batch) -> Track:
        # A lone range cannot find where to start, so there the other streams may help with that.
        if layout.direct:
            batch = batch._replace(measured=batch.measured.where(own, torch.nan))
        arguments = tracker.filter_arguments(batch)
        arguments["observations"] = {stream: arguments["observations"][stream]}
        return tracker.configured_filter()(**arguments)

    return bench.estimates(run)


def _stored(name: str, bench: Bench) -> list[Estimate]:
    bench.tunings[name] = Tuning(bench.tracker.baselines[name])
    return _fixed(run_kalman, bench.tracker.baselines[name], bench)


def _tuned(name: str, run: Run, tune: Tune, bench: Bench) -> list[Estimate]:
    bench.tunings[name] = tune(bench.tracker, bench.training)
    return _fixed(run, bench.tunings[name].settings, bench)


def _structure(bench: Bench) -> list[Estimate]:
    if not bench.tracker.layout.angular:
        raise InputError("structure inference tracks an azimuth, not a position")
    return [
        Estimate(track.azimuth[:, None], track.azimuth_std.square()[:, None, None])
        for track in track_tables(bench.tables)
    ]
