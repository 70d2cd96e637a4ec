"""Cross-validate on a folder of tables, to show whether stream weights help there.

Trains with each group left out in turn, tunes the rivals on the same sequences, and writes
metrics.json, report.html, plots/ and tables/ to output_dir.
"""

from functools import partial

from omegaconf import DictConfig

from dswtorch.cli.app import command
from dswtorch.cli.evaluate import publish
from dswtorch.cli.runs import Runs, train_and_score, training_settings
from dswtorch.cli.train import plain_config
from dswtorch.data.folders import find_tables
from dswtorch.data.table import read_table
from dswtorch.errors import InputError
from dswtorch.evaluation.folds import make_folds
from dswtorch.evaluation.methods import choose_methods
from dswtorch.evaluation.report import build_report
from dswtorch.evaluation.results import Results
from dswtorch.evaluation.scoring import scorable
from dswtorch.tracking.build import find_layout


@command("study")
def main(config: DictConfig) -> None:
    settings = plain_config(config)
    runs, training = Runs.of(settings), training_settings(settings)
    if "path" not in settings["data"]:
        raise InputError("a study needs tables: pass data.path=DIR")
    tables = [read_table(file) for file in find_tables(settings["data"]["path"])]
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
    how = (
        f"Cross-validation of {len(tables)} sequences from {settings['data']['path']} in "
        f"{len(folds)} folds. No sequence was scored by a network or a rival that was trained, "
        "validated or tuned on it."
    )
    publish(build_report(results, "Study", how), runs.folder)
