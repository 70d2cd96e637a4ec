"""The report of an ablation: each variant of the training against the base, over several seeds."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dswtorch.evaluation.exhibits import Cell, Exhibit, figure
from dswtorch.evaluation.report import Report
from dswtorch.evaluation.results import Results, by_method, summarise
from dswtorch.evaluation.statistics import FEWEST_FOR_BOOTSTRAP, bootstrap_interval

BASE = "base"


def ablation_report(
    runs: Mapping[str, Sequence[Results]],
    changes: Mapping[str, str],
    source: str,
    notes: Sequence[str],
) -> Report:
    """`runs` has each variant's results, one a seed, on cases named `<split>/<sequence>`."""
    scores = pd.concat(
        results.scores.assign(method=variant, run=run)
        for variant, seeds in runs.items()
        for run, results in enumerate(seeds)
    ).drop(columns=["group", "condition"])
    scores["split"] = scores["sequence"].str.partition("/")[0]
    splits = sorted(scores["split"].unique(), reverse=True)  # val, then any test
    final = scores[scores["split"] == splits[-1]]

    data = pd.DataFrame({"change": {variant: changes.get(variant, "") for variant in runs}})
    for split in splits:
        by_run = scores[scores["split"] == split].groupby(["method", "run"])["rmse"].mean()
        data[split], data[f"{split}_std"] = (
            by_run.groupby("method").agg(f) for f in ("mean", "std")
        )
    data["coverage"] = summarise(final)["coverage"]
    errors = by_method(final)
    gaps = errors.sub(errors[BASE], axis=0)
    data["difference"] = gaps.mean()
    if len(errors) < FEWEST_FOR_BOOTSTRAP:
        notes = [
            *notes,
            f"No bootstrap: it needs {FEWEST_FOR_BOOTSTRAP} sequences, not {len(gaps)}.",
        ]
    else:
        for variant in gaps.columns.drop(BASE):
            data.loc[variant, ["low", "high"]] = bootstrap_interval(gaps[variant].to_numpy())
    if len(runs[BASE]) == 1:
        notes = [*notes, "No spread over seeds: each variant was trained once."]

    unit = runs[BASE][0].unit
    lead = [f"Each variant was trained {len(runs[BASE])} time(s) on {source}."]
    variants = {str(name): row.dropna().to_dict() for name, row in data.iterrows()}
    metrics: dict[str, Any] = {"unit": unit, "variants": variants, "notes": list(notes)}
    return Report(
        "Ablation", lead, {"Variants": [_table(data, splits, unit)]}, notes, scores, metrics
    )


def _table(data: pd.DataFrame, splits: Sequence[str], unit: str) -> Exhibit:
    like, rows = data[splits[-1]].min(), []
    for variant, row in data.iterrows():
        cells = [Cell(str(variant)), Cell(row["change"])]
        for split in splits:
            spread = "" if pd.isna(std := row[f"{split}_std"]) else f" ± {figure(std, like)}"
            cells.append(
                Cell(figure(row[split], like) + spread, best=row[split] == data[split].min())
            )
        difference = "" if variant == BASE else figure(row["difference"], like, "+")
        if pd.notna(row.get("low")):
            difference += f" ({figure(row['low'], like, '+')} to {figure(row['high'], like, '+')})"
        rows.append([*cells, Cell(f"{100 * row['coverage']:.1f} %"), Cell(difference)])
    caption = (
        f"Mean ± standard deviation over seeds. Coverage and the difference are on {splits[-1]}. "
        "The 95 % interval is a paired bootstrap over sequences, each averaged over the seeds, so "
        "it leaves out the luck of the seeds."
    )
    header = ["variant", "change", *splits, "95 % coverage", "less the base"]
    frame = data.rename_axis("variant").reset_index()
    return Exhibit("ablation", f"RMSE of each variant ({unit})", caption, header, rows, frame, 2)
