"""Make dswtorch/default.ckpt from the project's own renderer and simulator.

    python scripts/default_checkpoint.py WORK_DIR [training overrides ...]

The rendered scenes are kept in WORK_DIR/scenes, so a second run only trains.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from default_scenes import scene_table
from scipy.ndimage import gaussian_filter1d
from tqdm import trange

from dswtorch.cli.app import compose
from dswtorch.cli.train import plain_config
from dswtorch.data.simulator import simulate
from dswtorch.data.table import Table, read_table, write_table
from dswtorch.errors import InputWarning
from dswtorch.tracking import checkpoint
from dswtorch.training.fit import fit

SCENES = 160
HELD_OUT = 28  # the last ones, for validation
COPIES = 6
SETTINGS = [
    # A face's score and size depend on the detector and the resolution.
    "features=[audio.snr_db,audio.peak,audio.sharpness,video.symmetry,video.faces]",
    # Nothing may be learned about the errors of any one rig.
    "steering.direction=false",
    "steering.correction=false",
    "augmentation.turn=1.0",
    "augmentation.reverse=0.0",  # echoes follow speech; they never come before it
    "augmentation.drop_stream=0.0",  # half of the scenes have no second stream to fall back on
    "augmentation.outliers=0.05",  # the scenes have rivals of their own
    "augmentation.drop_features=0.06",
    "augmentation.shift_features=0.5",
    "batch.window=300",
    "batch.size=24",
    "trainer.max_epochs=30",
]


def rendered(folder: Path) -> list[Table]:
    tables = []
    for number in trange(SCENES, desc="scenes", disable=None):
        if not any(folder.glob(f"scene{number}_*.csv")):
            table = scene_table(number)
            write_table(table, folder / f"{table.name}.csv")
        tables.append(read_table(next(folder.glob(f"scene{number}_*.csv"))))
    return tables


def varied(table: Table, rng: np.random.Generator) -> Table:
    """The scene at another frame rate and pace, and with what rendering is too tidy to show."""
    every = rng.choice([1, 2], p=[0.8, 0.2])
    columns = {name: values[::every].copy() for name, values in table.columns.items()}
    time = columns["time"] = columns["time"] / rng.choice([1, 1, 1, 1.5, 2])
    if rng.random() < 0.25:  # someone lively, or close to the array
        motion = _wander(time, rng.uniform(0.3, 1.5), rng) * rng.uniform(3, 25)
        for name in (name for name in columns if name.endswith("azimuth_deg")):
            columns[name] += motion
    if "video" in table.streams:
        _spoil_video(columns, rng)
        if rng.random() < 0.25 and np.isfinite(columns["video.azimuth_deg"]).mean() > 0.6:
            columns = {name: part for name, part in columns.items() if "audio" not in name}
    if rng.random() < 0.15:  # so long without news that the band must open
        start = rng.uniform(0.2, 0.7) * time[-1]
        gone = (time > start) & (time < start + rng.uniform(3, 10))
        for name in (name for name in columns if name.startswith(("audio", "video"))):
            columns[name][gone] = {"audio.snr_db": 0.0}.get(name, np.nan)
    # Nothing can be known before the first measurement, and its error would drown all others.
    measured = [
        columns[name] for name in ("audio.azimuth_deg", "video.azimuth_deg") if name in columns
    ]
    columns["truth.azimuth_deg"][np.isfinite(measured).any(axis=0).cumsum() == 0] = np.nan
    return replace(table, columns=columns)


def _spoil_video(columns: dict[str, np.ndarray], rng: np.random.Generator) -> None:
    """A real face box drifts about the mouth, and now and then settles on the furniture."""
    time, azimuth = columns["time"], columns["video.azimuth_deg"]
    azimuth += rng.uniform(0, 0.8) * (rng.normal() + _wander(time, 0.5, rng))
    azimuth += rng.uniform(0, 0.3) * rng.normal(size=len(time))
    if rng.random() < 0.3:
        false = _wander(time, 0.1, rng) > 1.9
        azimuth[false] += rng.choice([-1, 1]) * rng.uniform(5, 40)


def _wander(time: np.ndarray, seconds: float, rng: np.random.Generator) -> np.ndarray:
    """(T,) noise of unit size that is smooth over `seconds`."""
    noise = gaussian_filter1d(rng.normal(size=len(time)), seconds * len(time) / time[-1])
    return noise / np.sqrt(np.mean(noise**2))


def simulated() -> list[Table]:
    """Azimuths with no reliability columns, as in a table from some other front end."""
    tables = [one for rate in (5, 15, 30) for one in simulate(25, seconds=20, rate=rate, seed=rate)]
    kept = ("time", "truth.azimuth_deg", "audio.azimuth_deg", "video.azimuth_deg")
    return [replace(one, columns={name: one.columns[name] for name in kept}) for one in tables]


def main(work: Path, overrides: list[str]) -> None:
    warnings.simplefilter("ignore", InputWarning)  # streams and features are left out on purpose
    scenes, rng = rendered(work / "scenes"), np.random.default_rng(0)
    train = [varied(table, rng) for table in scenes[:-HELD_OUT] for _ in range(COPIES)]
    val = [varied(table, rng) for table in scenes[-HELD_OUT:] for _ in range(2)]
    config = plain_config(compose("train", SETTINGS + overrides))
    with tempfile.TemporaryDirectory(dir=work) as run:
        scores = fit(config, Path(run), tables=(train + simulated(), val), quiet=True)
        tracker = checkpoint.load(Path(run, "best.ckpt"))
    checkpoint.write(checkpoint.contents(tracker), checkpoint.DEFAULT_CHECKPOINT)
    print(f"{checkpoint.DEFAULT_CHECKPOINT}: validation RMSE {scores}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work_dir", type=Path)
    parser.add_argument("overrides", nargs="*")
    arguments = parser.parse_args()
    main(arguments.work_dir, arguments.overrides)
