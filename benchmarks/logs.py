"""The three experiments on real logs, each scored on what it was not trained on.

python benchmarks/logs.py DATA [gnss] [vehicle] [landmarks]

DATA holds gnss/, nclt/ and mrclam/, as docs/logs.md describes them.
"""

import resource
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import dswtorch as dsw

SEEDS = (0, 1, 2)
FOLDERS = {"gnss": "gnss", "vehicle": "nclt", "landmarks": "mrclam"}


def without_odometry(log: dsw.Table) -> dsw.Table:
    columns = {name: x for name, x in log.columns.items() if not name.startswith("odometry.")}
    return replace(log, name=f"{log.name} without odometry", columns=columns)


def folds(experiment: str, folder: Path) -> Iterator[tuple[list[dsw.Table], list[dsw.Table]]]:
    """Logs to train on, and logs to score."""

    def read(parent: Path) -> list[dsw.Table]:
        return [dsw.read_table(log) for log in sorted(parent.iterdir()) if log.is_dir()]

    if experiment == "vehicle":
        yield read(folder / "train"), read(folder / "test")
        return
    logs = read(folder)
    owners = [log.group if experiment == "gnss" else log.name for log in logs]
    for owner in dict.fromkeys(owners):
        scored = [log for log, own in zip(logs, owners, strict=True) if own == owner]
        yield [log for log in logs if log not in scored], scored


def scores(tracker: dsw.Tracker, logs: list[dsw.Table], experiment: str) -> pd.DataFrame:
    logs = logs + [without_odometry(log) for log in logs if "odometry" in log.streams]
    found = dsw.evaluate(tracker, logs, by="sequence")
    table = found["rmse"].unstack(sort=False)
    table["coverage"] = found["coverage"].xs("learned", level=1)
    if experiment == "vehicle":  # the published figures are of whole sequences
        for log in logs:
            track = tracker.track_frame(log)
            squares = sum((track[axis] - log.columns[f"truth.{axis}"]) ** 2 for axis in "xy")
            table.loc[log.name, "learned, whole"] = np.sqrt(squares.mean())
    return table


def main(data: Path, experiments: list[str]) -> None:
    warnings.filterwarnings("ignore", category=dsw.InputWarning)
    for experiment in experiments:
        tables, longest = [], 0.0
        for train, scored in folds(experiment, data / FOLDERS[experiment]):
            for seed in SEEDS:
                start = time.process_time()
                tracker = dsw.train(train, experiment=experiment, seed=seed)
                longest = max(longest, time.process_time() - start)
                tables.append(scores(tracker, scored, experiment))
        print(pd.concat(tables).groupby(level=0, sort=False).mean().round(3).to_string())
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{experiment}: the longest training took {longest:.0f} CPU s; {memory:.0f} MB\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(FOLDERS))
