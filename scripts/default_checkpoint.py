"""Make dswtorch/default.ckpt from the project's own renderer and simulator.

    python scripts/default_checkpoint.py WORK_DIR

The rendered scenes are kept in WORK_DIR/scenes, so a second run only trains.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from default_scenes import scene_table
from tqdm import trange
from varied_tables import varied_table, wander

import dswtorch as dsw
from dswtorch.data.table import Table, read_table, write_table
from dswtorch.tracking import checkpoint
from dswtorch.training.objectives import scored_steps

SCENES = 160
HELD_OUT = 28  # the last ones, for validation
COPIES = 10
VARIED = 1800  # tables with no reliability columns; a tenth as many validate
DOUBT = slice(-4, -2)  # the network's outputs that scale the covariance and add to it
HELD = 0.96  # a little to spare, since real errors last longer than most of these
SETTINGS = {
    # A face's score and size depend on the detector and the resolution.
    "features": ["audio.snr_db", "audio.peak", "audio.sharpness", "video.symmetry", "video.faces"],
    "objective": "relative",
    # Nothing may be learned about the errors of any one rig.
    "steering": {"direction": False, "correction": False},
    "floor": {"reliance": 1.0},
    "augmentation": {
        "turn": 1.0,
        "reverse": 0.0,  # echoes follow speech; they never come before it
        "drop_stream": 0.0,  # half of the tables have no second stream to fall back on
        "outliers": 0.0,  # they have rivals, noise and gaps of their own
        "noise": 0.05,
        "gaps": 0.1,
        "drop_features": 0.06,
        "shift_features": 0.5,
    },
    "batch": {"size": 24},
    "optimizer": {"weight_decay": 0.03},
    "trainer": {"max_epochs": 45},
}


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
        motion = wander(time, rng.uniform(0.3, 1.5), rng) * rng.uniform(3, 25)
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
    azimuth += rng.uniform(0, 0.8) * (rng.normal() + wander(time, 0.5, rng))
    azimuth += rng.uniform(0, 0.3) * rng.normal(size=len(time))
    if rng.random() < 0.3:
        false = wander(time, 0.1, rng) > 1.9
        azimuth[false] += rng.choice([-1, 1]) * rng.uniform(5, 40)


@torch.no_grad()
def calibrate(tracker: dsw.Tracker, tables: list[Table]) -> None:
    """Scale the deviation until the median table has `HELD` of its rows in the 95 % interval.

    Training counts all rows together, so faults that nothing shows widen every other table's.
    """
    batch = tracker.layout.batch(tables)
    scored, bias = scored_steps(batch), tracker.network.get_parameter("head.2.bias")
    for step in 0.5 ** np.arange(1, 8):
        track = tracker(batch)
        error = tracker.layout.error(track.mean, batch.truth)[..., 0]
        held = (error.abs() < 1.96 * track.covariance[..., 0, 0].sqrt()) & scored
        bias[DOUBT] += step * (HELD - (held.sum(1) / scored.sum(1)).nanmedian()).sign()


def main(work: Path) -> None:
    warnings.simplefilter("ignore", dsw.InputWarning)  # streams and columns are left out on purpose
    scenes, rng = rendered(work / "scenes"), np.random.default_rng(0)
    train = [varied(table, rng) for table in scenes[:-HELD_OUT] for _ in range(COPIES)]
    val = [varied(table, rng) for table in scenes[-HELD_OUT:] for _ in range(3)]
    train += [varied_table(1000 + seed) for seed in range(VARIED)]
    val += [varied_table(seed) for seed in range(VARIED // 10)]
    with tempfile.TemporaryDirectory(dir=work) as run:
        dsw.train({"train": train, "val": val}, run, patience=100, **SETTINGS)
        # The last epoch: the best one by RMSE is whichever was luckiest with a few lost tracks.
        tracker = dsw.load(Path(run, "last.ckpt"))
    calibrate(tracker, val[-VARIED // 10 :])
    del tracker.config["data"]["sequences"]  # thousands of fingerprints
    tracker.config["output_dir"] = None
    checkpoint.write(checkpoint.contents(tracker), checkpoint.DEFAULT_CHECKPOINT)
    print(f"Wrote {checkpoint.DEFAULT_CHECKPOINT}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work_dir", type=Path)
    main(parser.parse_args().work_dir)
