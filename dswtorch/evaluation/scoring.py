"""Running methods on tables that have a truth."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dswtorch.data.batch import Batch, Layout, is_angle
from dswtorch.data.folders import natural_order
from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.evaluation.methods import Bench, Method
from dswtorch.evaluation.results import Case, Results
from dswtorch.filters.gaussian import Track
from dswtorch.metrics import grace_steps
from dswtorch.text import printable
from dswtorch.tracking.tracker import Tracker


def scorable(tables: Sequence[Table], target: Sequence[str]) -> tuple[list[Table], list[str]]:
    """The tables with a truth for `target`, each under a name of its own, and a note on others."""
    columns = [f"truth.{name}" for name in target]
    kept = [t for t in tables if _values(t, columns)[grace_steps(len(t)) :].isfinite().all(1).any()]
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
        features: Also measure how much each reliability feature matters.
    """
    layout, bench = tracker.layout, Bench(tracker, tables, training)
    results = Results(layout.target, layout.streams, [_case(layout, t) for t in bench.tables])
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
        for case, estimate in zip(results.cases, estimates, strict=True):
            case.estimates[name] = estimate
        if tuning := bench.tunings.get(name):
            results.tunings.append({"method": name, "fold": "", **tuning._asdict()})
    results.notes += [f"No {', '.join(names)}: {why}." for why, names in failures.items()]
    if not results.methods:
        raise InputError(" ".join(results.notes))
    if features and "learned" in methods:
        _shuffle_features(bench, results)
    results.cases.sort(key=lambda case: natural_order(case.name))
    return results


def _values(table: Table, names: Sequence[str]) -> Tensor:
    """(T, len(names)), angles in radians, NaN for a column that is absent."""
    columns = [table.columns.get(name, np.full(len(table), np.nan)) for name in names]
    scaled = [
        np.radians(x) if is_angle(name) else x for name, x in zip(names, columns, strict=True)
    ]
    return torch.from_numpy(np.stack(scaled, -1))


def _case(layout: Layout, table: Table) -> Case:
    measured = {
        stream: _values(table, [f"{stream}.{name}" for name in names])
        for stream, names in layout.measurement.items()
        if names == layout.target
    }
    time, truth = torch.tensor(table.time), _values(table, layout.truth_columns)
    name, group, condition = map(printable, (table.name, table.group, table.condition))
    return Case(name, group, condition, time, truth, measured)


def _shuffle_features(bench: Bench, results: Results) -> None:
    """Permutation importance. A missing value stays missing, so only the values' news is lost."""
    generator = torch.Generator().manual_seed(0)
    for index, name in enumerate(bench.tracker.layout.features):
        pool = torch.cat([batch.features[..., index].flatten() for batch in bench.batches])
        pool = pool[~pool.isnan()]
        if len(pool):
            estimates = bench.estimates(
                partial(_misinformed, bench.tracker, index, pool, generator)
            )
            for case, estimate in zip(results.cases, estimates, strict=True):
                case.shuffled[name] = results.rmse(case, estimate)
    if not results.cases[0].shuffled:
        results.notes.append(
            "No feature importance: the tables have no reliability feature in use."
        )


def _misinformed(
    tracker: Tracker, index: int, pool: Tensor, generator: torch.Generator, batch: Batch
) -> Track:
    features = batch.features.clone()
    drawn = pool[torch.randint(len(pool), batch.dt.shape, generator=generator)]
    features[..., index] = drawn.where(~features[..., index].isnan(), torch.nan)
    return tracker(batch._replace(features=features))
