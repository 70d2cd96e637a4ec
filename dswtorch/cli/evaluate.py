"""Score a checkpoint beside the baselines, or score the tracks of several speakers.

Prints a table, and writes metrics.json, report.html, plots/ and tables/ to output_dir.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from omegaconf import DictConfig, OmegaConf

from dswtorch.cli.app import command
from dswtorch.data.folders import find_tables, split_folders
from dswtorch.data.splits import load_split
from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.evaluation.exhibits import Cell, Exhibit, show
from dswtorch.evaluation.methods import choose_methods
from dswtorch.evaluation.report import METRICS, PAGE, Report, build_report
from dswtorch.evaluation.scoring import scorable, score
from dswtorch.files import atomic_path, refuse_existing
from dswtorch.tracking.checkpoint import load


@command("evaluate")
def main(config: DictConfig) -> None:
    folder = Path(config.output_dir)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; output_dir names a folder")
    for name in (METRICS, PAGE):
        refuse_existing(folder / name, config.overwrite)
    if config.tracks or config.truth:
        _score_speakers(config, folder)
    else:
        publish(_score_checkpoint(cast(dict, OmegaConf.to_object(config))), folder)


def publish(report: Report, folder: Path) -> None:
    """Write a report, and print its main tables."""
    report.write(folder)
    for name in ("methods", "conditions", "ablation"):
        if name in report.exhibits:
            show(report.exhibits[name])
    if "methods" in report.exhibits and report.exhibits["methods"].data["letters"].any():
        print("Methods that share no letter differ at p < 0.05; a star is a gain on ekf.")
    print(*report.lead[1:], *report.notes, f"Report: {folder / PAGE}", sep="\n")


def _score_checkpoint(settings: Mapping[str, Any]) -> Report:
    tracker = load(settings["checkpoint"], trust_code=settings["trust_code"])
    methods = choose_methods(settings["methods"], tracker.streams)
    trained_on = tracker.config["data"]
    data = settings.get("data", trained_on)
    if "data" not in settings and "path" in data and not Path(data["path"]).exists():
        raise InputError(
            f"{data['path']}: the checkpoint's own data is not here; pass data=tables data.path=..."
        )
    tables, notes = scorable(load_split(data, "test"), tracker.layout.target)
    if seen := _seen_in_training(trained_on, tables):
        notes.append(
            f"No unbiased score: {seen} of the {len(tables)} sequences served to train or choose "
            "this checkpoint. Keep a test/ folder apart, or use `dswtorch study`."
        )
    results = score(tracker, tables, methods, lambda: _unscored(trained_on, tables), progress=True)
    results.notes[:0] = notes
    source = data.get("path", "the simulator (simulated data)")
    checkpoint = settings["checkpoint"] or "that comes with dswtorch"
    how = f"The checkpoint {checkpoint}, scored on {len(tables)} sequence(s) from {source}."
    return build_report(results, "Evaluation", how)


def _seen_in_training(data: Mapping[str, Any], tables: Sequence[Table]) -> int:
    if "path" not in data or not Path(data["path"]).exists():
        return 0
    test = split_folders(data["path"]).get("test")
    files = {file.resolve() for file in find_tables(data["path"]) if file.parent != test}
    return sum(Path(table.source).resolve() in files for table in tables)


def _unscored(data: Mapping[str, Any], scored: Sequence[Table]) -> list[Table]:
    """The checkpoint's training tables, less any that are being scored."""

    def same(a: Table, b: Table) -> bool:
        return Path(a.source).is_file() and Path(a.source).resolve() == Path(b.source).resolve()

    try:
        tables = [a for a in load_split(data, "train") if not any(same(a, b) for b in scored)]
    except InputError as error:
        raise InputError(f"tuning needs the checkpoint's training data ({error})") from error
    if not tables:
        raise InputError("every training sequence is also scored, which leaves none to tune on")
    return tables


def _score_speakers(config: DictConfig, folder: Path) -> None:
    from dswtorch.speakers.meetings.scoring import score_tracks  # loads the front end

    if not (config.tracks and config.truth):
        raise InputError("scoring several speakers needs both tracks=FILE and truth=DIR")
    if not OmegaConf.is_missing(config, "checkpoint") or "data" in config:
        raise InputError("tracks= scores a finished file, and takes no checkpoint= or data=")
    spaces = score_tracks(config.tracks, config.truth)
    defined = {
        space: {name: value if np.isfinite(value) else None for name, value in scores.items()}
        for space, scores in spaces.items()
    }
    with atomic_path(folder / METRICS) as draft:
        draft.write_text(json.dumps(defined, indent=2, default=float), encoding="utf-8")
    frame = pd.DataFrame(spaces)
    rows = [
        [Cell(name), *(Cell("" if np.isnan(x) else f"{round(x, 3):g}") for x in values)]
        for name, values in frame.iterrows()
    ]
    show(Exhibit("speakers", "Several speakers", "", ["score", *frame], rows, frame))
    print(f"Scores: {folder / METRICS}")
