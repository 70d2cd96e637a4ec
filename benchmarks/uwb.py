"""Tracking from real UWB ranges, one run left out at a time, beside a gated EKF.

python benchmarks/uwb.py [training overrides]
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import torch

import dswtorch as dsw
from dswtorch.cli.app import compose
from dswtorch.cli.train import plain_config
from dswtorch.training.fit import fit
from dswtorch.training.objectives import sequence_rmse

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))


def scores(left_out: Path, others: list[Path], folder: Path) -> tuple[float, float]:
    """The RMSE of a tracker that never sees this run's truth, and of a gate started at it."""
    for file in others:
        shutil.copy(file, folder)
    config = compose("train", ["experiment=uwb", f"data.path='{folder}'", *sys.argv[1:]])
    fit(plain_config(config), folder / "run", quiet=True)
    tracker, table = dsw.load(folder / "run" / "best.ckpt"), dsw.read_table(left_out)
    batch = tracker.layout.batch([table])
    blind = {name: x for name, x in table.columns.items() if not name.startswith("truth.")}
    learned = tracker.track(dsw.Table(table.name, blind))
    start = dsw.Gaussian(torch.cat([batch.truth[0, 0], torch.zeros(2)]), torch.eye(4))
    arguments = tracker.filter_arguments(batch) | {"prior": start}
    plain = dsw.DSWEKF(
        dsw.ConstantVelocity(2, 1.0), {s: dsw.Range(2, 0.02) for s in tracker.streams}
    )
    gated = plain(weights=dsw.GateWeights(9.0), **arguments)
    first, second = (sequence_rmse(tracker.layout, x, batch).item() for x in (learned, gated))
    return first, second


def main() -> None:
    runs, rows = sorted((DATA / "uwb").glob("*.csv")), []
    if not runs:
        sys.exit(f"{DATA / 'uwb'}: holds no run; set DSWTORCH_DATA")
    print(f"{'RMSE, m':10}{'learned':>9}{'gated':>9}")
    for run in runs:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(scores(run, [other for other in runs if other != run], Path(folder)))
        print(f"{run.stem:10}{rows[-1][0]:9.3f}{rows[-1][1]:9.3f}", flush=True)
    learned, gated = torch.tensor(rows).mean(0)
    print(f"{'mean':10}{learned:9.3f}{gated:9.3f}")


if __name__ == "__main__":
    main()
