"""Tracking from real UWB ranges, one run left out at a time, beside a gated EKF.

python benchmarks/uwb.py [--seed N] [--no-outliers]
"""

import argparse
import itertools
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import dswtorch as dsw
from dswtorch.training.objectives import sequence_rmse

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))


def blind(table: dsw.Table) -> dsw.Table:
    kept = {name: x for name, x in table.columns.items() if not name.startswith("truth.")}
    return dsw.Table(table.name, kept)


def errors(tracker: dsw.Tracker, table: dsw.Table) -> dict[str, float]:
    """The RMSE of trackers that never see the truth, and of a gate that starts at it."""
    batch = tracker.layout.batch([table])
    start = torch.cat([batch.truth[0, 0].float(), torch.zeros(2)])
    arguments = tracker.filter_arguments(batch) | {"prior": dsw.Gaussian(start, torch.eye(4))}
    sensors = {stream: dsw.Range(2, 0.02) for stream in tracker.streams}
    plain = dsw.DSWEKF(dsw.ConstantVelocity(2, 1.0), sensors)
    tracks = {
        "learned": tracker.track(blind(table)),
        "adaptive": dsw.adaptive(table, experiment="uwb").track(blind(table)),
        "gated": plain(weights=dsw.GateWeights(9.0), **arguments),
    }
    return {name: sequence_rmse(tracker.layout, x, batch).item() for name, x in tracks.items()}


def largest_move(tracker: dsw.Tracker, table: dsw.Table) -> float:
    """By three rows of one anchor that are 5, 45 or 5000 m too long, at five places."""
    table = blind(table)
    clean, moves = tracker.track(table).mean[0, :, :2], []
    for stream, excess in itertools.product(tracker.streams, (5, 45, 5000)):
        ranges = table.columns[f"{stream}.range"].copy()
        heard = np.flatnonzero(np.isfinite(ranges))
        for first in (np.linspace(0.1, 0.9, 5) * len(heard)).astype(int):
            ranges[heard[first : first + 3]] += excess
        spoiled = dsw.Table(table.name, table.columns | {f"{stream}.range": ranges})
        moves.append((tracker.track(spoiled).mean[0, :, :2] - clean).norm(dim=-1).max().item())
    return max(moves)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-outliers", action="store_true")
    chosen, rows = parser.parse_args(), {}
    if not (runs := [dsw.read_table(file) for file in sorted((DATA / "uwb").glob("*.csv"))]):
        sys.exit(f"{DATA / 'uwb'}: holds no run; set DSWTORCH_DATA")
    warnings.simplefilter("ignore", dsw.InputWarning)
    for run in runs:
        others = [other for other in runs if other is not run]
        tracker = dsw.train(others, experiment="uwb", seed=chosen.seed)
        rows[run.name] = errors(tracker, run)
        if not chosen.no_outliers:
            rows[run.name]["largest move"] = largest_move(tracker, run)
    found = pd.DataFrame(rows)
    print("RMSE, m", found.assign(mean=found.mean(axis=1)).round(3), sep="\n")


if __name__ == "__main__":
    main()
