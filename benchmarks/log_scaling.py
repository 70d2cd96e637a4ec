"""Time and memory of `dswtorch track` on a simulated drive under 40 satellites, at 10 Hz.

python benchmarks/log_scaling.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

EARTH, ORBIT = 6.371e6, 2.656e7
SATELLITES, RATE = 40, 10


def write_drive(folder: Path, seconds: int) -> None:
    """A car circles at the north pole. A satellite is replaced by a new one every few minutes."""
    random, time = np.random.default_rng(0), np.arange(seconds * RATE) / RATE
    car = np.stack([300 * np.cos(time / 30), 300 * np.sin(time / 30), EARTH + 0 * time], -1)
    passes, phase = np.divmod(time[:, None] / 600 + random.random(SATELLITES), 1)
    azimuth = 2.4 * (np.arange(SATELLITES) + passes) + phase / 10
    tilt = 0.1 + np.linspace(0, 1, SATELLITES) + phase / 20
    sky = ORBIT * np.stack(
        [np.sin(tilt) * np.cos(azimuth), np.sin(tilt) * np.sin(azimuth), np.cos(tilt)]
    )
    rays = sky - car.T[..., None]
    distance, reflected = np.linalg.norm(rays, axis=0), random.random(phase.shape) < 0.2
    error = random.normal(0, 3, phase.shape) + reflected * random.exponential(40, phase.shape)
    columns = {
        "time": time[:, None] + 0 * phase,
        "satellite": (np.arange(SATELLITES) + SATELLITES * passes).astype(int),
        "pseudorange": distance + 1e5 + 50 * time[:, None] + error,
        **dict(zip("xyz", sky, strict=True)),
        "cn0": random.normal(44 - 10 * reflected, 3),
        "elevation_deg": np.degrees(np.arcsin(rays[2] / distance)),
    }
    folder.mkdir()
    rows = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    rows.assign(system="gps").round(3).to_csv(folder / "pseudoranges.csv", index=False)
    pd.DataFrame(car, time, list("xyz")).to_csv(folder / "truth.csv", index_label="time")


def run(*arguments: str) -> tuple[float, float, float]:
    """A command's seconds, CPU seconds and peak memory in MB (Linux)."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, "-c", "from dswtorch.cli.main import main; main()", *arguments],
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"dswtorch {arguments[0]} failed")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main(folder: Path) -> None:
    write_drive(folder / "short", 20)
    quick = ["trainer.max_epochs=1", "batch.per_epoch=2", f"output_dir={folder}/run"]
    run("train", "experiment=gnss", f"data.path={folder}/short", *quick)
    tracking = [
        "track",
        f"checkpoint={folder}/run/best.ckpt",
        "overwrite=true",
        f"output={folder}/track.csv",
    ]
    run(*tracking, f"input={folder}/short")  # which fills the cache of compiled kernels
    for seconds in (1, 360, 3600):
        write_drive(log := folder / str(seconds), seconds)
        wall, cpu, memory = run(*tracking, f"input={log}")
        track, truth = (pd.read_csv(file) for file in (folder / "track.csv", log / "truth.csv"))
        error = np.sqrt(((track[["x", "y"]] - truth[["x", "y"]]) ** 2).sum(axis=1).mean())
        print(f"{seconds:5} s: {wall:.1f} s (CPU {cpu:.1f} s), {memory:.0f} MB, RMSE {error:.1f} m")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
