"""The default training on gridroom, tried on its test split, on kavloc and on strangers.

python benchmarks/tracker_gridroom.py [--seeds N] [--keep DIR]
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tracker_strangers import DATA, bank_errors, errors

import dswtorch as dsw


def elsewhere(tracker: dsw.Tracker) -> dict[str, float]:
    real, bank = errors(tracker, dsw.read_table(DATA / "kavloc" / "kavloc.csv")), bank_errors()
    tables = (dsw.read_table(DATA / "strangers" / f"{name}.csv") for name in bank.index)
    ratios = [errors(tracker, table).error.mean() for table in tables] / bank
    return {
        "kavloc": real.error.pow(2).mean() ** 0.5,
        "kavloc's coverage": real.held.mean(),
        "strangers, over the bank": np.exp(np.log(ratios).mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a folder for the runs")
    chosen, rows = parser.parse_args(), {}
    if not (DATA / "gridroom").is_dir():
        sys.exit(f"{DATA}: holds no gridroom/; set DSWTORCH_DATA")
    warnings.simplefilter("ignore", dsw.InputWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(chosen.seeds):
            folder = Path(chosen.keep or scratch, f"seed{seed}")
            tracker = dsw.train(DATA / "gridroom", folder, seed=seed)
            scores = dsw.evaluate(tracker, methods=["learned", "adaptive"], by="condition")
            by_method = scores["rmse"].unstack(0)
            for name, method in ((f"seed {seed}", "learned"), ("adaptive", "adaptive")):
                coverage = scores["coverage"].xs(method, level=1).mean()
                own = by_method.loc[method]
                rows[name] = {"all": own.mean(), **own, "coverage": coverage}
            rows[f"seed {seed}"] |= elsewhere(tracker)
    found = pd.DataFrame(rows).sort_index(axis=1)
    print(found.assign(mean=found.drop(columns="adaptive").mean(axis=1)).round(3))


if __name__ == "__main__":
    main()
