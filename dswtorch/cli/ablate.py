"""Train with one thing changed at a time, to show what each part of the tracker is worth.

Scores each variant on the validation and test splits over several seeds, and writes metrics.json,
report.html and tables/ to output_dir.
"""

import shlex
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from dswtorch.cli.app import command, compose
from dswtorch.cli.evaluate import publish
from dswtorch.cli.runs import Runs, train_and_score, training_settings
from dswtorch.cli.train import plain_config
from dswtorch.data.folders import split_folders
from dswtorch.data.splits import load_split
from dswtorch.errors import InputError
from dswtorch.evaluation.ablation import BASE, ablation_report
from dswtorch.evaluation.folds import Fold
from dswtorch.evaluation.scoring import scorable


@command("ablate")
def main(config: DictConfig) -> None:
    settings = plain_config(config)
    runs, data = Runs.of(settings), settings["data"]
    variants = _variants(settings)
    has_test = "path" not in data or "test" in split_folders(data["path"])
    splits = {split: load_split(data, split) for split in ("train", "val", "test")[: 2 + has_test]}
    labelled = [
        replace(table, name=f"{split}/{table.name}")
        for split in list(splits)[1:]
        for table in splits[split]
    ]
    scored, notes = scorable(labelled, settings["model"]["target"])
    if not has_test:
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
    source = data.get("path", "the simulator (simulated data)")
    publish(ablation_report(results, settings["variants"], source, notes), runs.folder)


def _variants(settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The training settings of the base, and of each chosen variant that differs from it."""
    changes, only = settings["variants"], settings["only"]
    chosen = list(changes) if only is None else only if isinstance(only, list) else [only]
    variants = {BASE: training_settings(settings)}
    for name in chosen:
        if name not in changes or name == BASE:
            raise InputError(f"only: {name!r} is none of the variants {', '.join(changes)}")
        overrides = [*HydraConfig.get().overrides.task, *shlex.split(changes[name])]
        training = training_settings(plain_config(compose("ablate", overrides)))
        if training["data"] != settings["data"]:
            raise InputError(f"variants.{name}: changes the data, which all variants must share")
        if training != variants[BASE]:
            variants[name] = training
    return variants
