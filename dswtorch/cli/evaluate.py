"""Score a checkpoint beside the baselines, or score the tracks of several speakers.

Prints a table, and writes metrics.json, report.html, plots/ and tables/ to output_dir.
"""

import json
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from omegaconf import DictConfig, OmegaConf

from dswtorch.cli.app import command
from dswtorch.errors import InputError
from dswtorch.evaluation.exhibits import Cell, Exhibit, show
from dswtorch.evaluation.interface import check_folder, evaluation_report
from dswtorch.evaluation.report import METRICS, PAGE, Report
from dswtorch.files import atomic_path
from dswtorch.text import printable


@command("evaluate")
def main(config: DictConfig) -> None:
    folder = Path(config.output_dir)
    check_folder(folder, config.overwrite)
    if config.tracks or config.truth:
        _score_speakers(config, folder)
    else:
        given = cast(dict[str, Any], OmegaConf.to_object(config))
        report = evaluation_report(
            given["checkpoint"], given.get("data"), given["methods"], given["trust_code"]
        )
        publish(report, folder)


def publish(report: Report, folder: Path) -> None:
    """Write a report, and print its main tables."""
    report.write(folder)
    for name in ("methods", "conditions", "ablation"):
        if name in report.exhibits:
            show(report.exhibits[name])
    if "methods" in report.exhibits and report.exhibits["methods"].data["letters"].any():
        print("Methods that share no letter differ at p < 0.05; a star is a gain on ekf.")
    print(printable("\n".join([*report.lead[1:], *report.notes, f"Report: {folder / PAGE}"])))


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
