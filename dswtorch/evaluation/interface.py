"""Scoring a tracker beside the baselines: what `evaluate` and the command share."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from dswtorch.data.folders import find_tables, split_folders
from dswtorch.data.splits import load_split
from dswtorch.data.table import Table
from dswtorch.errors import InputError, InputWarning
from dswtorch.evaluation.methods import choose_methods
from dswtorch.evaluation.report import METRICS, PAGE, Report, build_report
from dswtorch.evaluation.results import Results, summarise
from dswtorch.evaluation.scoring import scorable, score
from dswtorch.files import refuse_existing
from dswtorch.settings import settings
from dswtorch.tracking.checkpoint import load
from dswtorch.tracking.tracker import Tracker
from dswtorch.training.inputs import Data, as_settings, as_splits, fingerprints

_BREAKDOWNS = ("sequence", "condition", "group")


def evaluate(
    tracker: Tracker | str | Path | None,
    data: Data = None,
    output_dir: str | Path | None = None,
    *,
    methods: str | Sequence[str] = "standard",
    by: Literal["sequence", "condition", "group"] | None = None,
    overwrite: bool = False,
    trust_code: bool = False,
) -> pd.DataFrame:
    """Score a tracker beside the baselines, as `dswtorch evaluate` does.

    Args:
        tracker: A tracker, the path of its checkpoint, or None for the built-in one.
        data: Sequences with a truth, in any form that `train` takes. Of a folder with splits, the
            test split is scored. With `{"train": [...], "test": [...]}`, rivals are tuned on
            "train". None is the test split of the tracker's own data.
        output_dir: Gets the command's report, plots and tables.
        methods: "standard", "all" (which also tunes the rivals, in minutes), or a list of names.
        by: Give each method a row for every sequence, condition or group.
        overwrite: Replace a report in `output_dir`.
        trust_code: Let a checkpoint import models of your own.

    Returns:
        A row for each method, of which "learned" is the tracker. `rmse` and `std` are the mean and
        the deviation of the sequences' RMSEs, `coverage` is the share of steps whose 95 %
        region holds the truth, and `reach` is its radius. `attrs["unit"]` is their unit.
    """
    if by not in (None, *_BREAKDOWNS):
        raise InputError(f"by: expected one of {', '.join(_BREAKDOWNS)}, not {by!r}")
    folder = None if output_dir is None else Path(output_dir).expanduser()
    if folder is not None:
        check_folder(folder, overwrite)
    results, how = _assess(tracker, data, methods, trust_code, features=folder is not None)
    if folder is not None:
        build_report(results, "Evaluation", how).write(folder)
    for note in results.notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    if by is None:
        scores = summarise(results.scores)
    else:
        parts = {name: summarise(rows) for name, rows in results.scores.groupby(by, sort=False)}
        scores = pd.concat(parts, names=[by])
    scores.attrs["unit"] = results.unit
    return scores


def evaluation_report(
    checkpoint: str | None, data: Data, methods: str | Sequence[str], trust_code: bool
) -> Report:
    results, how = _assess(checkpoint, data, methods, trust_code, features=True)
    return build_report(results, "Evaluation", how)


def check_folder(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; output_dir names a folder")
    for name in (METRICS, PAGE):
        refuse_existing(folder / name, overwrite)


def _assess(
    subject: Any, data: Data, methods: str | Sequence[str], trust_code: bool, features: bool
) -> tuple[Results, str]:
    """The results, and a sentence on how they came about."""
    if isinstance(subject, Tracker):
        tracker, name = subject, "A tracker"
    elif isinstance(subject, str | Path | None):
        tracker = load(subject, trust_code=trust_code)
        name = f"The checkpoint {subject or 'that comes with dswtorch'}"
    else:
        raise InputError(f"evaluate takes a Tracker or its path, not a {type(subject).__name__}")
    chosen, trained_on = choose_methods(methods, tracker.layout), tracker.config["data"]
    splits, source = _read(data, trained_on)
    tables, notes = scorable(splits["test"], tracker.layout.target)
    if seen := _seen_in_training(trained_on, tables):
        notes.append(
            f"No unbiased score: {seen} of the {len(tables)} sequences served to train or choose "
            "this checkpoint. Keep a test/ folder apart, or use `dswtorch study`."
        )
    training = partial(_to_tune_on, splits, trained_on, tables)
    was_training = tracker.training
    try:
        results = score(tracker.eval(), tables, chosen, training, features=features, progress=True)
    finally:
        tracker.train(was_training)
    results.notes[:0] = notes
    return results, f"{name}, scored on {len(tables)} sequence(s) from {source}."


def _read(data: Data, trained_on: Mapping[str, Any]) -> tuple[dict[str, list[Table]], str]:
    """The tables by their split, and where they are from."""
    overrides = as_settings(data)
    if overrides is None:
        return as_splits(data, "test"), "memory"
    source = settings("evaluate", **overrides)["data"] if overrides else trained_on
    if not overrides and (problem := _missing(trained_on)):
        raise InputError(f"{problem}; pass the data to score (data=tables data.path=...)")
    origin = source.get("path", "the simulator (simulated data)")
    return {"test": load_split(source, "test")}, origin


def _missing(trained_on: Mapping[str, Any]) -> str | None:
    """Why a checkpoint's own data cannot be read, if it cannot."""
    if "path" not in trained_on:
        return None
    if (path := trained_on["path"]) is None:
        return "the checkpoint was trained on tables in memory"
    return None if Path(path).exists() else f"{path}: the checkpoint's own data is not here"


def _seen_in_training(data: Mapping[str, Any], tables: Sequence[Table]) -> int:
    if "sequences" in data:
        return sum(mark in data["sequences"] for mark in fingerprints(tables))
    if "path" not in data or _missing(data):
        return 0
    test = split_folders(data["path"]).get("test")
    files = {file.resolve() for file in find_tables(data["path"]) if file.parent != test}
    return sum(Path(table.source).resolve() in files for table in tables)


def _to_tune_on(
    splits: Mapping[str, list[Table]], trained_on: Mapping[str, Any], scored: Sequence[Table]
) -> list[Table]:
    """The given training tables or else the checkpoint's, less any that are being scored."""
    try:
        if "train" not in splits and (problem := _missing(trained_on)):
            raise InputError(problem)
        tables = splits.get("train") or load_split(trained_on, "train")
    except InputError as error:
        raise InputError(f"tuning needs the checkpoint's training data ({error})") from error
    marks = set(fingerprints(scored))
    # A file may have been cut in two for validation, and then only its name tells.
    files = {Path(t.source).resolve() for t in scored if t.source and Path(t.source).exists()}
    tables = [
        table
        for table, mark in zip(tables, fingerprints(tables), strict=True)
        if mark not in marks and Path(table.source).resolve() not in files
    ]
    if not tables:
        raise InputError("every training sequence is also scored, which leaves none to tune on")
    return tables
