"""What `study` and `ablate` share: many trainings in one folder, each followed by its scoring."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import joblib

from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.evaluation.methods import choose_methods
from dswtorch.evaluation.report import METRICS, PAGE
from dswtorch.evaluation.results import Results
from dswtorch.evaluation.scoring import score
from dswtorch.evaluation.studies.folds import Fold
from dswtorch.evaluation.studies.jobs import Job, claim_folder, run_jobs
from dswtorch.settings import settings as compose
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
        return cls(Path(settings["output_dir"]).expanduser(), workers, settings["overwrite"])

    def run(
        self, jobs: Mapping[str, Job], plan: Mapping[str, Any], tables: Sequence[Table]
    ) -> dict[str, Results]:
        """Run the `jobs`, or go on with them if the folder has the same `plan` and `tables`."""
        # The tables are known by their content, so their folder may move.
        plan = {key: value for key, value in plan.items() if key != "data"}
        claim_folder(self.folder, plan, tables, self.overwrite, outputs=(METRICS, PAGE))
        # A class that a notebook or a script defines is not there in another process.
        workers = 1 if "'__main__." in repr(plan) else self.workers
        return run_jobs(self.folder, jobs, workers)


def training_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `settings` that `dswtorch train` has, set to go on from any last checkpoint."""
    return {key: settings[key] for key in compose("train")} | {"resume": True, "output_dir": None}


def train_and_score(
    settings: Mapping[str, Any],
    fold: Fold,
    methods: Sequence[str],
    folder: Path,
    features: bool = True,
) -> Results:
    from dswtorch.training.fit import fit  # Lightning is slow to load, and --help needs none

    fit(settings, folder, (fold.train, fold.val), quiet=True)
    tracker = load(folder / "best.ckpt", trust_code=True)
    chosen = choose_methods(methods, tracker.layout)
    return score(tracker, fold.test, chosen, lambda: fold.train, features=features)
