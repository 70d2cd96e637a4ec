"""The tables that compare methods: overall, by condition, by group, and in pairs."""

import pandas as pd

from dswtorch.evaluation import statistics
from dswtorch.evaluation.exhibits import Cell, Exhibit, figure, probability
from dswtorch.evaluation.results import by_method, summarise
from dswtorch.evaluation.statistics import FEWEST_FOR_BOOTSTRAP, FEWEST_FOR_TESTS, LEVEL

BASELINE = "ekf"


def overall(scores: pd.DataFrame, unit: str) -> Exhibit:
    """The paper's Table II, with the honesty of each method's uncertainty beside it."""
    summary, errors = summarise(scores), by_method(scores)
    caption = (
        f"RMSE is the mean ± standard deviation over {len(errors)} sequence(s), each without its "
        "first 10 %. Coverage is the share of steps whose 95 % region holds the truth, and reach "
        "is that region's mean radius. Bold is the best method that does not see the truth."
    )
    summary["letters"] = ""
    if _testable(errors):
        summary["letters"] = statistics.letters(errors, statistics.bonferroni(errors))
        f, p, degrees = statistics.anova(errors)
        caption += (
            f" One-way ANOVA: F{degrees} = {f:.2f}, p: {probability(p)}. Methods that share no "
            "letter differ at p < 0.05 (paired t-tests, Bonferroni-corrected)."
        )
    like = summary["rmse"].min()
    rows = [
        [
            Cell(method),
            _mean_and_spread(summary, method, like)._replace(mark=row["letters"]),
            Cell(f"{100 * row['coverage']:.1f} %"),
            Cell(figure(row["reach"], like)),
        ]
        for method, row in summary.iterrows()
    ]
    header = ["method", f"RMSE ({unit})", "95 % coverage", f"reach ({unit})"]
    return Exhibit("methods", "All methods", caption, header, rows, summary.reset_index())


def broken_down(scores: pd.DataFrame, unit: str, by: str) -> Exhibit:
    """The paper's Table I: a column for each value of `by`, "condition" or "group"."""
    like = summarise(scores)["rmse"].min()
    methods = list(scores["method"].unique())
    columns = [[*map(Cell, methods), Cell("sequences"), Cell("ANOVA p")]]
    parts = {}
    for value, part in scores.groupby(by, sort=False):
        summary, errors = summarise(part), by_method(part)
        summary["anova_p"] = statistics.anova(errors).p if _testable(errors) else float("nan")
        summary["better_than_ekf"] = False
        if _testable(errors) and BASELINE in errors:
            differs = statistics.bonferroni(errors, BASELINE)[BASELINE] < LEVEL
            summary["better_than_ekf"] = differs & (summary["rmse"] < errors[BASELINE].mean())
        cells = [
            _mean_and_spread(summary, method, like)._replace(mark="*" if better else "")
            for method, better in summary["better_than_ekf"].items()
        ]
        columns.append(
            [*cells, Cell(str(len(errors))), Cell(probability(summary["anova_p"].max()))]
        )
        parts[value] = summary
    caption = (
        f"Mean ± standard deviation over sequences. A star marks an improvement on {BASELINE} at "
        f"p < 0.05 (paired t-tests, Bonferroni-corrected for the comparisons with it in one {by})."
    )
    rows = [list(row) for row in zip(*columns, strict=True)]
    data = pd.concat(parts, names=[by]).reset_index()
    return Exhibit(f"{by}s", f"RMSE by {by} ({unit})", caption, ["method", *parts], rows, data)


def paired(scores: pd.DataFrame, unit: str, subject: str) -> Exhibit:
    """`subject` against each other method, sequence by sequence."""
    errors = by_method(scores)
    groups = scores.groupby("sequence")["group"].first()
    corrected = statistics.bonferroni(errors, subject)[subject]
    like, records, rows = errors.mean().min(), [], []
    for method in errors.columns.drop(subject):
        gap = errors[subject] - errors[method]
        low, high = statistics.bootstrap_interval(gap.to_numpy())
        wins, group_wins = gap < 0, gap.groupby(groups).mean() < 0
        p = corrected[method]
        records.append((method, gap.mean(), low, high, p, wins.sum(), group_wins.sum()))
        texts = [
            method,
            figure(gap.mean(), like, "+"),
            f"{figure(low, like, '+')} to {figure(high, like, '+')}",
            probability(p),
            *(f"{won.sum()} of {len(won)}" for won in (wins, group_wins)),
        ]
        rows.append([*map(Cell, texts)])
    caption = (
        f"The RMSE of {subject} less that of the other method: below zero, {subject} is better. "
        "The interval is a paired bootstrap over sequences, and p is Bonferroni-corrected for "
        "these rows. Both treat sequences as independent; the last column shows whether the "
        "groups agree."
    )
    header = [
        "against",
        f"difference ({unit})",
        "95 % interval",
        "p",
        "sequences won",
        "groups won",
    ]
    names = ["against", "difference", "low", "high", "p", "sequences_won", "groups_won"]
    data = pd.DataFrame(records, columns=names)
    return Exhibit("paired", f"Paired differences of {subject}", caption, header, rows, data)


def compare(scores: pd.DataFrame, unit: str, subject: str) -> tuple[dict[str, Exhibit], list[str]]:
    """Every table that these scores allow, by name, and the reason for each one left out."""
    errors, exhibits, notes = by_method(scores), [overall(scores, unit)], []
    sequences, methods = errors.shape
    for by in ("condition", "group"):
        sizes = scores.groupby(by, sort=False)["sequence"].nunique()
        if len(sizes) == 1:
            notes.append(f"No results by {by}: every sequence has the {by} '{sizes.index[0]}'.")
            continue
        exhibits.append(broken_down(scores, unit, by))
        if small := list(sizes.index[sizes < FEWEST_FOR_TESTS]):
            notes.append(
                f"No tests within the {by}(s) {', '.join(small)}: each has fewer than "
                f"{FEWEST_FOR_TESTS} sequences."
            )
    if methods == 1:
        notes.append("No tests and no paired intervals: there is only one method.")
    elif sequences >= FEWEST_FOR_BOOTSTRAP:
        exhibits.append(paired(scores, unit, subject))
    else:
        notes.append(f"No bootstrap: it needs {FEWEST_FOR_BOOTSTRAP} sequences, not {sequences}.")
        if not _testable(errors):
            notes.append(f"No ANOVA or t-tests: they need {FEWEST_FOR_TESTS} sequences.")
    return {exhibit.name: exhibit for exhibit in exhibits}, notes


def _testable(errors: pd.DataFrame) -> bool:
    return len(errors) >= FEWEST_FOR_TESTS and len(errors.columns) > 1


def _mean_and_spread(summary: pd.DataFrame, method: str, like: float) -> Cell:
    mean, spread = summary.loc[method, ["rmse", "std"]]
    blind = summary["rmse"][~summary.index.str.startswith("oracle_")]
    text = figure(mean, like) + (f" ± {figure(spread, like)}" if spread else "")
    return Cell(text, best=mean == blind.min())
