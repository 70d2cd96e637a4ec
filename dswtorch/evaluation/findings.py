"""The tables that explain a result: the worst sequences, the features, the tuned constants."""

import pandas as pd

from dswtorch.evaluation.exhibits import Cell, Exhibit, figure
from dswtorch.evaluation.results import Results, by_method

_WORST = 8
_COMPANIONS = ("ekf", "ekf_tuned", "oracle_dirichlet")


def worst_sequences(results: Results, subject: str) -> Exhibit:
    errors = by_method(results.scores)
    single = [method for method in errors if method.startswith("only_")][:4]
    shown = [m for m in dict.fromkeys([subject, *_COMPANIONS, *single]) if m in errors]
    worst, like = errors.nlargest(_WORST, subject)[shown], errors.mean().min()
    rows = [[Cell(name), *(Cell(figure(x, like)) for x in row)] for name, row in worst.iterrows()]
    caption = f"The sequences on which {subject} has its largest RMSE, with others beside it."
    title = f"The worst sequences ({results.unit})"
    return Exhibit("worst", title, caption, ["sequence", *shown], rows, worst.reset_index())


def feature_importance(results: Results) -> Exhibit:
    """Needs the method `learned`, and cases with `shuffled` scores."""
    intact = by_method(results.scores)["learned"]
    shuffled = pd.DataFrame({case.name: case.shuffled for case in results.cases}).T
    increase = shuffled.sub(intact, axis=0)
    data = pd.DataFrame({"increase": increase.mean(), "standard_error": increase.sem().fillna(0)})
    data = data.sort_values("increase", ascending=False).rename_axis("feature")
    like = intact.mean()
    rows = [
        [Cell(name), Cell(figure(mean, like, "+")), Cell(figure(error, like))]
        for name, (mean, error) in data.iterrows()
    ]
    caption = (
        "How much the mean RMSE of learned grows when one feature's values are shuffled among the "
        "scored steps. Features that carry the same news cover for each other, and each look small."
    )
    header = ["feature", f"increase ({results.unit})", "standard error"]
    title = "How much each reliability feature matters"
    return Exhibit("features", title, caption, header, rows, data.reset_index())


def tuned_constants(results: Results) -> Exhibit:
    data = pd.DataFrame(
        (tuning["method"], name, tuning["fold"], value)
        for tuning in results.tunings
        for name, value in tuning["settings"].items()
    ).set_axis(["method", "constant", "fold", "value"], axis=1)
    rows = []
    for method, settings in data.groupby("method", sort=False):
        ranges = settings.groupby("constant", sort=False)["value"].agg(["min", "max"])
        texts = (
            f"{name} {low:.3g}" + (f" to {high:.3g}" if high > low else "")
            for name, (low, high) in ranges.iterrows()
        )
        rows.append([Cell(method), Cell("; ".join(texts))])
    caption = (
        "Chosen on training sequences only; a range spans the folds. A noise constant multiplies "
        "the configured variance, and inflation the reported covariance."
    )
    return Exhibit("tuning", "Tuned constants", caption, ["method", "constants"], rows, data, 2)


def set_weights(results: Results) -> pd.DataFrame | None:
    """A row for each measurement of a set, with the weight that the tracker gave it."""
    parts = [
        pd.DataFrame(
            {
                "sequence": case.name,
                "stream": stream,
                "time": case.time[rows.step].numpy(),
                "member": pd.Index(rows.names)[rows.member.numpy()],
                "weight": rows.weight.double().numpy().round(4),
            }
        )
        for case in results.cases
        for stream, rows in case.sets.items()
    ]
    return pd.concat(parts) if parts else None
