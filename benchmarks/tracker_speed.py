"""A trained tracker: `dswtorch track` on long tables, and one streaming step (Linux)."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from reading import alone

import dswtorch as dsw
from dswtorch.data.simulator import simulate
from dswtorch.data.table import write_table


def write(path: Path, rows: int, checkpoint: Path | None) -> None:
    """Simulated azimuths, with numbers in every reliability column that the tracker reads."""
    random = np.random.default_rng(0)
    columns = {name: random.normal(size=rows) for name in dsw.load(checkpoint).layout.features}
    columns = simulate(1, seconds=rows / 15)[0].columns | columns
    write_table(dsw.Table("long", {name: x.round(4) for name, x in columns.items()}), path)


def track(table: Path, checkpoint: Path | None) -> tuple[float, float]:
    """Seconds and peak MB of the whole command, start-up included."""
    command = [Path(sys.executable).with_name("dswtorch"), "track", f"input={table}"]
    command += [f"output={table.with_name('track.csv')}", "overwrite=true"]
    command += [f"checkpoint={checkpoint}"] if checkpoint else []
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit("dswtorch track failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def stream(title: str, table: dsw.Table, tracker: dsw.Tracker) -> None:
    state, times, means = None, [], []
    for index, dt in enumerate(np.diff(table.time, prepend=table.time[0] - tracker.layout.step)):
        row = {name: column[index] for name, column in table.columns.items()}
        start = time.perf_counter()
        step, state = tracker.step(row, state, dt)
        times.append(time.perf_counter() - start)
        means.append(step.mean)
    torch.testing.assert_close(torch.cat(means, 1), tracker.track(table).mean, atol=1e-3, rtol=0)
    median, slow = 1e3 * np.quantile(times[len(times) // 10 :], [0.5, 0.99])
    print(f"{title}: median {median:.3f} ms, 99th percentile {slow:.3f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", type=Path, help="by default the built-in one")
    parser.add_argument("--rows", type=int, default=1_000_000)
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.csv"), Path(folder, "long.csv")
        alone(write, short, min(1000, chosen.rows), chosen.checkpoint)
        track(short, chosen.checkpoint)  # fills the kernel cache
        costs = []
        for rows in (chosen.rows // 10, chosen.rows):
            alone(write, long, rows, chosen.checkpoint)
            costs.append(track(long, chosen.checkpoint))
            print(f"dswtorch track, {rows:>9,} rows: {costs[-1][0]:.1f} s, {costs[-1][1]:.0f} MB")
        ratios = np.divide(costs[1], costs[0])
        print(f"ten times the rows: {ratios[0]:.1f} times the time, {ratios[1]:.1f} the memory")
        table, tracker = dsw.read_table(short), dsw.load(chosen.checkpoint)
        start = time.perf_counter()
        tracker.compile()
        print(f"tracker.compile(): {time.perf_counter() - start:.1f} s")
        stream("tracker.step", table, tracker)


if __name__ == "__main__":
    main()
