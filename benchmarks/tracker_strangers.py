"""A checkpoint and its floor on tables unlike its training, beside a bank of gated filters.

python benchmarks/tracker_strangers.py [CHECKPOINT]
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dswtorch as dsw
from dswtorch.angles import wrap_degrees

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))


def errors(tracker: dsw.Tracker, table: dsw.Table, smooth: bool = False) -> pd.DataFrame:
    """Each row's error in degrees, and whether the 95 % interval holds it, after the first 10 %."""
    frame = tracker.track_frame(table, smooth)
    error = np.abs(wrap_degrees(frame["azimuth_deg"] - table.columns["truth.azimuth_deg"]))
    rows = pd.DataFrame({"error": error, "held": error < 1.96 * frame["azimuth_std_deg"]})
    return rows[len(rows) // 10 :].dropna()


def bank_errors() -> pd.Series:
    return pd.read_csv(DATA / "strangers" / "expected.txt", sep=r"\s+", index_col=0)["bank"]


def main() -> None:
    if not (DATA / "strangers").is_dir():
        sys.exit(f"{DATA}: holds no strangers/; set DSWTORCH_DATA")
    warnings.simplefilter("ignore", dsw.InputWarning)
    tracker, rows = dsw.load(*sys.argv[1:2]), {}
    bank = bank_errors()
    for name in bank.index:
        table = dsw.read_table(DATA / "strangers" / f"{name}.csv")
        ways = {"learned": errors(tracker, table), "smoothed": errors(tracker, table, True)}
        ways["adaptive"] = errors(dsw.adaptive(table), table)
        rows[name] = pd.concat(ways, axis=1).mean()
    found = pd.DataFrame(rows).T
    error, held = (found.xs(part, axis=1, level=1) for part in ("error", "held"))
    print(error.assign(bank=bank).round(2))
    summary = {
        "error over the bank's, geometric mean": np.exp(np.log(error.div(bank, axis=0)).mean()),
        "tables over 1.5 times the bank's + 0.3°": error.gt(1.5 * bank + 0.3, axis=0).sum(),
        "rows in the 95 % interval": held.mean(),
    }
    real = errors(tracker, dsw.read_table(DATA / "kavloc" / "kavloc.csv"))
    print(pd.DataFrame(summary).T.round(3))
    print(f"kavloc: RMSE {real.error.pow(2).mean() ** 0.5:.3f}°, coverage {real.held.mean():.3f}")


if __name__ == "__main__":
    main()
