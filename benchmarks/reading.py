"""Time and memory of `read_table` at two sizes, beside a plain `pandas.read_csv`."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from dswtorch.data.table import Table, read_table, write_table

NAMES = ["truth.azimuth_deg", "audio.azimuth_deg", "audio.snr_db", "audio.peak"]
NAMES += ["video.azimuth_deg", "video.symmetry", "video.score", "video.size"]


def write(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    columns = {name: random.uniform(-90, 90, rows).round(4) for name in NAMES}
    columns["audio.azimuth_deg"][::3] = np.nan
    write_table(Table("long", {"time": (np.arange(rows) / 15).round(4), **columns}), path)


def measure(reader, path: Path) -> tuple[float, float]:
    """Seconds, and the growth of the peak resident memory in MB (Linux)."""
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    reader(path)
    seconds = time.perf_counter() - start
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def alone(function, *arguments):
    """Call in a process of its own, whose peak memory nothing else has raised."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        for rows in (100_000, 1_000_000):
            alone(write, path, rows)
            ours, plain = alone(measure, read_table, path), alone(measure, pd.read_csv, path)
            print(
                f"{rows:>9,} rows, {path.stat().st_size / 2**20:.0f} MB: read_table {ours[0]:.2f} s"
                f" and {ours[1]:.0f} MB; pandas {plain[0]:.2f} s and {plain[1]:.0f} MB;"
                f" time ratio {ours[0] / plain[0]:.1f}"
            )
