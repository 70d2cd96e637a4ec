"""What `study` and `ablate` share: many trainings in one folder, each followed by its scoring."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import joblib

from dswtorch.cli.app import compose
from dswtorch.cli.messages import plain_warnings
from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.evaluation.folds import Fold
from dswtorch.evaluation.jobs import Job, claim_folder, run_jobs
from dswtorch.evaluation.methods import choose_methods
from dswtorch.evaluation.report import METRICS, PAGE
from dswtorch.evaluation.results import Results
from dswtorch.evaluation.scoring import score
from dswtorch.tracking.checkpoint import load


class Runs(NamedTuple):
    folder: Path
    workers: int
    overwrite: bool

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Runs":
        if settings["output_dir"] is None:
            raise InputError("this command needs output_dir=...")
        for key in ("jobs", "folds", "seeds"):
            if (value := settings.get(key, 1)) is not None and (
                type(value) is not int or value < 1
            ):
                raise InputError(f"{key}: expected a whole number from 1, not {value!r}")
        if settings["task"]:
            raise InputError("this command trains trackers, and that experiment trains none")
        if settings["trainer"]["devices"] != 1 or settings["trainer"]["num_nodes"] != 1:
            raise InputError("each training here is one process; jobs=N runs several at a time")
        workers = settings["jobs"] or joblib.cpu_count()
        return cls(Path(settings["output_dir"]), workers, settings["overwrite"])

    def run(
        self, jobs: Mapping[str, Job], plan: Mapping[str, Any], tables: Sequence[Table]
    ) -> dict[str, Results]:
        """Run the `jobs`, or go on with them if the folder has the same `plan` and `tables`."""
        # The tables are known by their content, so their folder may move.
        plan = {key: value for key, value in plan.items() if key != "data"}
        claim_folder(self.folder, plan, tables, self.overwrite, outputs=(METRICS, PAGE))
        return run_jobs(self.folder, jobs, self.workers)


def training_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `settings` that `dswtorch train` has, set to go on from any last checkpoint."""
    return {str(key): settings[str(key)] for key in compose("train")} | {
        "resume": True,
        "output_dir": None,
    }


def train_and_score(
    settings: Mapping[str, Any],
    fold: Fold,
    methods: Sequence[str],
    folder: Path,
    features: bool = True,
) -> Results:
    from dswtorch.training.fit import fit  # Lightning is slow to load, and --help needs none

    with plain_warnings():  # this may be another process
        fit(settings, folder, (fold.train, fold.val), quiet=True)
        tracker = load(folder / "best.ckpt", trust_code=True)
        chosen = choose_methods(methods, tracker.layout)
        return score(tracker, fold.test, chosen, lambda: fold.train, features=features)
