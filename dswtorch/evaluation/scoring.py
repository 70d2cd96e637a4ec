"""Running methods on tables that have a truth."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from dswtorch.data.batch import Batch, Layout
from dswtorch.data.folders import natural_order
from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.evaluation.cases import View, values_of
from dswtorch.evaluation.methods import Bench, Method
from dswtorch.evaluation.results import Case, Results
from dswtorch.filters.gaussian import Track
from dswtorch.metrics import grace_steps
from dswtorch.tracking.tracker import Tracker


def scorable(tables: Sequence[Table], target: Sequence[str]) -> tuple[list[Table], list[str]]:
    """The tables with a truth for `target`, each under a name of its own, and a note on others."""
    columns = [f"truth.{name}" for name in target]
    kept = [
        t for t in tables if values_of(t, columns)[grace_steps(len(t)) :].isfinite().all(1).any()
    ]
    wanted = f"{', '.join(columns)} after the first 10 % of the rows"
    if not kept:
        raise InputError(
            f"{tables[0].source or tables[0].name}: scoring needs {wanted}; "
            "`dswtorch track` works without"
        )
    dropped = ", ".join(table.name for table in tables if table not in kept)
    counts = Counter(table.name for table in kept)
    named = [table if counts[table.name] == 1 else _named_by_folder(table) for table in kept]
    return named, [f"Not scored, for lack of {wanted}: {dropped}."] if dropped else []


def _named_by_folder(table: Table) -> Table:
    parts = [table.group, table.condition, *table.name.split("_")[2:]]
    return replace(table, name="_".join([*parts, Path(table.source).parent.name]))


def score(
    tracker: Tracker,
    tables: Sequence[Table],
    methods: Mapping[str, Method],
    training: Callable[[], Sequence[Table]],
    *,
    features: bool = True,
    progress: bool = False,
) -> Results:
    """Run `methods` on `scorable` tables. One that does not apply is left out, with a note.

    Args:
        training: Gives the tables to tune rivals on, if any method asks for them.
        features: Also measure how much each reliability feature matters, and each row of a set.
    """
    layout, bench = tracker.layout, Bench(tracker, tables, training)
    views = [View(layout, table) for table in bench.tables]
    axes = ["east", "north"] if layout.on_the_earth else layout.target
    results = Results(axes, layout.streams, [view.case() for view in views])
    failures: dict[str, list[str]] = {}
    bar = tqdm(methods.items(), unit="method", leave=False, disable=None if progress else True)
    for name, method in bar:
        bar.set_description(name)
        try:
            estimates = method(bench)
            if not all(
                e.mean.isfinite().all() and e.covariance.isfinite().all() for e in estimates
            ):
                raise InputError("its track left the finite numbers")
        except InputError as error:
            if name == "learned":
                raise
            failures.setdefault(str(error), []).append(name)
            continue
        for view, case, estimate in zip(views, results.cases, estimates, strict=True):
            case.estimates[name] = view.estimate(estimate)
        if tuning := bench.tunings.get(name):
            results.tunings.append({"method": name, "fold": "", **tuning._asdict()})
    results.notes += [f"No {', '.join(names)}: {why}." for why, names in failures.items()]
    if not results.methods:
        raise InputError(" ".join(results.notes))
    if features and "learned" in methods:
        _shuffle_features(bench, views, results)
        if layout.sets:
            _weigh_sets(bench, views, results.cases)
    results.cases.sort(key=lambda case: natural_order(case.name))
    return results


def _weigh_sets(bench: Bench, views: Sequence[View], cases: Sequence[Case]) -> None:
    layout = bench.tracker.layout
    for view, case in zip(views, cases, strict=True):
        with torch.no_grad():
            rows = bench.tracker.in_pieces(layout.sequence(view.table)).rows
        for stream, weights in zip(layout.sets, rows, strict=False):
            if len(view.table.sets.get(stream, ())):
                case.sets[stream] = view.set_weights(stream, weights[0].cpu())


def _shuffle_features(bench: Bench, views: Sequence[View], results: Results) -> None:
    """Permutation importance. A missing value stays missing, so only the values' news is lost."""
    generator, layout = torch.Generator().manual_seed(0), bench.tracker.layout
    for name in layout.features:
        pool = torch.cat([_column(layout, name, batch).flatten() for batch in bench.batches])
        pool = pool[~pool.isnan()]
        if len(pool):
            estimates = bench.estimates(partial(_misinformed, bench.tracker, name, pool, generator))
            for view, case, estimate in zip(views, results.cases, estimates, strict=True):
                case.shuffled[name] = results.rmse(case, view.estimate(estimate))
    if not results.cases[0].shuffled:
        results.notes.append(
            "No feature importance: the tables have no reliability feature in use."
        )


def _column(layout: Layout, feature: str, batch: Batch) -> Tensor:
    """A view of `feature` in `batch`."""
    if feature in layout.plain_features:
        return batch.features[..., layout.plain_features.index(feature)]
    return batch.sets[..., layout.set_columns.index(feature)]


def _misinformed(
    tracker: Tracker, feature: str, pool: Tensor, generator: torch.Generator, batch: Batch
) -> Track:
    batch = batch._replace(features=batch.features.clone(), sets=batch.sets.clone())
    values = _column(tracker.layout, feature, batch)
    drawn = pool[torch.randint(len(pool), values.shape, generator=generator)]
    values.copy_(drawn.where(~values.isnan(), torch.nan))
    return tracker(batch)
