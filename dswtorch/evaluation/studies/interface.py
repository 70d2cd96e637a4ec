"""`study` and `ablate`, and what each shares with its command."""

import shlex
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import OmegaConf

from dswtorch.data.folders import SPLITS, find_tables, split_folders
from dswtorch.data.splits import load_split
from dswtorch.data.table import Table, read_table
from dswtorch.errors import InputError, InputWarning
from dswtorch.evaluation.methods import choose_methods
from dswtorch.evaluation.report import Report, build_report
from dswtorch.evaluation.results import Results, summarise
from dswtorch.evaluation.scoring import scorable
from dswtorch.evaluation.studies.ablation import BASE, ablation_report
from dswtorch.evaluation.studies.folds import Fold, make_folds
from dswtorch.evaluation.studies.runs import Runs, train_and_score, training_settings
from dswtorch.tracking.build import find_layout
from dswtorch.training.inputs import Data, configure

Settings = Mapping[str, Any]
Splits = Mapping[str, list[Table]]


def study(data: Data, output_dir: str | Path | None = None, **settings: Any) -> pd.DataFrame:
    """Cross-validate, as `dswtorch study` does: train with each group left out, and score it.

    Args:
        data: A path, or sequences in memory as for `train`. All its splits are pooled.
        output_dir: Gets the report and the runs. The same call again goes on where it stopped.
        **settings: Those of `train`, and `methods`, `folds`, `jobs` and `overwrite`.

    Returns:
        The scores, as `evaluate` gives them.
    """
    config, splits = configure("study", data, settings, validate=False)
    with _folder(output_dir) as folder:
        results, how = cross_validate(config | {"output_dir": folder}, splits)
        if output_dir is not None:
            build_report(results, "Study", how).write(folder)
    return _noted(summarise(results.scores), results.unit, results.notes)


def ablate(
    data: Data = None, output_dir: str | Path | None = None, **settings: Any
) -> pd.DataFrame:
    """Train with one thing changed at a time, as `dswtorch ablate` does.

    Args:
        data: As for `train`. A "test" split is scored too.
        output_dir: Gets the report and the runs. The same call again goes on where it stopped.
        **settings: Those of `train`, which make the base, and `seeds`, `only`, `jobs` and
            `overwrite`. `variants={"+small": "network.hidden=16"}` adds a variant.

    Returns:
        A row for the base and for each variant, with its RMSE on `val` and `test`, and its
        `difference` from the base between the bounds `low` and `high`.
    """
    config, splits = configure("ablate", data, settings)

    def vary(overrides: Sequence[str]) -> Settings:
        changes = {}
        for key, _, text in (override.partition("=") for override in overrides):
            changes[key] = OmegaConf.from_dotlist([f"value={text}"]).value
        varied = configure("ablate", splits or data, settings | changes)[0]
        if splits:  # their fingerprints are those from before "val" was held out
            varied["data"]["sequences"] = config["data"]["sequences"]
        return varied

    with _folder(output_dir) as folder:
        report = ablation(config | {"output_dir": folder}, vary, splits)
        if output_dir is not None:
            report.write(folder)
    scores = report.exhibits["ablation"].data.set_index("variant")
    return _noted(scores, report.metrics["unit"], report.notes)


def cross_validate(settings: Settings, splits: Splits | None = None) -> tuple[Results, str]:
    """The pooled results, and a sentence on how they came about."""
    runs, training = Runs.of(settings), training_settings(settings)
    if splits:
        tables = [table for part in splits.values() for table in part]
    elif "path" in settings["data"]:
        tables = [read_table(file) for file in find_tables(settings["data"]["path"])]
    else:
        raise InputError("a study needs tables: pass data.path=DIR")
    layout = find_layout(training["model"], tables, training["features"])
    methods = list(choose_methods(settings["methods"], layout))
    tables, unscored = scorable(tables, layout.target)
    folds, compromises = make_folds(tables, settings["folds"])

    jobs = {
        f"fold_{number}": partial(train_and_score, training, fold, methods)
        for number, fold in enumerate(folds, start=1)
    }
    plan = training | {"methods": methods, "folds": len(folds)}
    results = Results.pool(runs.run(jobs, plan, tables))
    results.notes[:0] = [*unscored, *compromises]
    return results, (
        f"Cross-validation of {len(tables)} sequences from {_source(settings)} in {len(folds)} "
        "folds. No sequence was scored by a network or a rival that was trained, validated or "
        "tuned on it."
    )


def ablation(
    settings: Settings, vary: Callable[[Sequence[str]], Settings], splits: Splits | None = None
) -> Report:
    """`vary` gives the settings after some more overrides, such as `["network=mlp"]`."""
    runs, data = Runs.of(settings), settings["data"]
    variants = _variants(settings, vary)
    if not splits:
        has_test = "path" not in data or "test" in split_folders(data["path"])
        splits = {split: load_split(data, split) for split in SPLITS[: 2 + has_test]}
    labelled = [
        replace(table, name=f"{split}/{table.name}")
        for split in SPLITS[1:]
        for table in splits.get(split, [])
    ]
    scored, notes = scorable(labelled, settings["model"]["target"])
    if "test" not in splits:
        notes.append("No test scores: there is no test/ folder. Validation chose the checkpoints.")

    fold, first = Fold(splits["train"], splits["val"], scored), settings["seed"]
    seeds = range(first, first + (settings["seeds"] or 1))
    jobs = {
        f"{name}_{seed}": partial(
            train_and_score, training | {"seed": seed}, fold, ["learned"], features=False
        )
        for seed in seeds
        for name, training in variants.items()
    }
    plan = variants[BASE] | {"variants": settings["variants"]}
    done = runs.run(jobs, plan, [table for tables in splits.values() for table in tables])
    results = {name: [done[f"{name}_{seed}"] for seed in seeds] for name in variants}
    return ablation_report(results, settings["variants"], _source(settings), notes)


def _variants(
    settings: Settings, vary: Callable[[Sequence[str]], Settings]
) -> dict[str, dict[str, Any]]:
    """The training settings of the base, and of each chosen variant that differs from it."""
    changes, only = settings["variants"], settings["only"]
    chosen = list(changes) if only is None else only if isinstance(only, list) else [only]
    variants = {BASE: training_settings(settings)}
    for name in chosen:
        if name not in changes or name == BASE:
            raise InputError(f"only: {name!r} is none of the variants {', '.join(changes)}")
        if not isinstance(changes[name], str):
            raise InputError(f"variants.{name}: expected overrides as text, such as 'network=mlp'")
        training = training_settings(vary(shlex.split(changes[name])))
        if training["data"] != settings["data"]:
            raise InputError(f"variants.{name}: changes the data, which all variants must share")
        if training != variants[BASE]:
            variants[name] = training
    return variants


def _source(settings: Settings) -> str:
    return settings["data"].get("path", "the simulator (simulated data)") or "memory"


@contextmanager
def _folder(output_dir: str | Path | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="dswtorch-") as temporary:
        yield Path(temporary if output_dir is None else output_dir).expanduser()


def _noted(scores: pd.DataFrame, unit: str, notes: Sequence[str]) -> pd.DataFrame:
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    scores.attrs["unit"] = unit
    return scores
