"""`dswtorch track` with the default checkpoint on real recordings. Plots seq11 to a file."""

import argparse
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from dswtorch.cli import extract, track

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
RESPEAKER = 0.02285 * np.array([[1.0, 1], [-1, 1], [-1, -1], [1, -1]])
RING = 0.1 * np.array([[np.cos(a), np.sin(a)] for a in np.pi * (np.arange(8) / 4 - 1)])


def run(command, rig: str, recording: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rig.yaml").write_text(rig)
        command.main([recording, f"rig={folder}/rig.yaml", f"output={folder}/out.csv"])
        return pd.read_csv(Path(folder, "out.csv"))


def apart(a, b):
    return np.abs((a - b + 180) % 360 - 180)


def main(picture: Path) -> None:
    lines = []
    for path in sorted(DATA.glob("respeaker/one_*.wav")):
        found = run(track, f"microphones: {RESPEAKER.tolist()}", f"audio={path}")
        lines.append(f"{path.name}: median error {apart(found['azimuth_deg'], 180).median():.2f}°")

    found = run(track, "camera: {fov_deg: 61}", f"video={DATA / 'kavloc/video.m4v'}")
    truth = pd.read_csv(DATA / "kavloc/kavloc.csv")["truth.azimuth_deg"]
    error = apart(found["azimuth_deg"], truth)[45:]
    lines.append(f"kavloc/video.m4v: RMSE {np.sqrt(np.mean(error**2)):.2f}°")

    figure, axes = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
    for number, axis in enumerate(axes, start=1):
        rig, files = f"microphones: {RING.tolist()}", f"av163/seq11/array{number}_mic*.wav"
        found, heard = (run(step, rig, f"audio={DATA / files}") for step in (track, extract))
        time, azimuth, half = found["time"], found["azimuth_deg"], 2 * found["azimuth_std_deg"]
        axis.fill_between(time, azimuth - half, azimuth + half, alpha=0.25, label="±2σ")
        axis.plot(time, heard["audio.azimuth_deg"], ".", c="C1", ms=4, label="SRP-PHAT")
        axis.plot(time, azimuth, c="C0", label="track")
        axis.axhline(-100, c="grey", ls=":", label="noise source")
        axis.set(title=f"AV16.3 seq11, array {number}", ylabel="azimuth (°)", ylim=(-180, 180))
        lines.append(
            f"seq11 array {number}: {apart(azimuth, heard['audio.azimuth_deg']).median():.1f}° "
            f"from the measurements (median); {(apart(azimuth, -100) < 15).sum()} of {len(time)} "
            "steps within 15° of the noise source"
        )
    axes[0].legend(ncols=4, loc="upper center")
    axes[1].set_xlabel("time (s)")
    figure.savefig(picture, dpi=100)
    print(*lines, f"plot: {picture}", sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, nargs="?", default=Path("seq11.png"))
    main(parser.parse_args().picture)
