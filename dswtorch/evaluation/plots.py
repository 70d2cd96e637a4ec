"""The figures of a report. They use no pyplot, and so no window and no global state."""

import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dswtorch.evaluation.results import Case, Estimate, Results

WIDTH = 10
MOST_POINTS = 4000
_MOST_STREAMS = 4
_STYLE: Any = {
    "text.parse_math": False,  # a name with two dollar signs is still a name
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "font.size": 9,
    "legend.frameon": False,
}
OURS, RIVAL, _ORACLE = "#0072B2", "#D55E00", "#777777"
_STREAM_COLOURS = ("#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_OTHER_COLOURS = (RIVAL, *_STREAM_COLOURS, "#000000", "#999933", "#882255", "#AAAAAA")


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes


def draw(name: str, caption: str, plot: Callable[..., Figure], *arguments: Any) -> Picture:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), io.BytesIO() as png:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot(*arguments).savefig(png, format="png", dpi=130)
        return Picture(name, caption, png.getvalue())


def _method_styles(methods: list[str], subject: str) -> dict[str, dict[str, Any]]:
    styles = {}
    for i, method in enumerate(m for m in methods if m != subject):
        turn, colour = divmod(i, len(_OTHER_COLOURS))
        styles[method] = {"color": _OTHER_COLOURS[colour], "linestyle": ["-", "--", ":"][turn % 3]}
    return {subject: {"color": OURS, "linewidth": 2.5, "zorder": 3}} | styles


def error_by_condition(results: Results, subject: str) -> Figure:
    """A panel a condition: a bar for each method's mean, and a dot for each sequence."""
    conditions = results.scores.groupby("condition", sort=False)
    methods, columns = results.methods, min(4, len(conditions))
    rows = -(-len(conditions) // columns)
    figure = Figure((WIDTH, rows * (0.8 + 0.19 * len(methods))))
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).flatten()
    colours = [
        OURS if m == subject else "#E3E3E3" if m.startswith("oracle_") else "#B0B7BF"
        for m in methods
    ]
    for panel, (condition, scores) in zip(panels, conditions, strict=False):
        means = scores.groupby("method")["rmse"].mean()[methods]
        panel.barh(range(len(methods)), means, color=colours)
        panel.plot(scores["rmse"], scores["method"].map(methods.index), "k.", ms=2, alpha=0.6)
        # One hopeless method must not squeeze the others into a corner.
        edge = 1.05 * min(scores["rmse"].max(), 3 * means.median())
        for row in np.flatnonzero(means > edge):
            panel.text(edge, row, f"{means.iloc[row]:.3g} → ", ha="right", va="center", size=7)
        panel.set(title=condition, xlabel=f"RMSE ({results.unit})", xlim=(0, edge or 1))
    for panel in panels[len(conditions) :]:
        panel.remove()
    panels[0].set_yticks(range(len(methods)), methods)
    panels[0].set_ylim(len(methods) - 0.4, -0.6)
    return figure


def track(results: Results, case: Case, subject: str) -> Figure:
    """The track with its 95 % band, over each stream's weight."""
    estimate = case.estimates[subject]
    rival = next((m for m in ("ekf_tuned", "ekf") if m in case.estimates and m != subject), None)
    streams = results.streams[:_MOST_STREAMS] if estimate.weights is not None else []
    heights = [2.4 if results.circular else 1.4] * len(results.axes) + [0.6] * len(streams)
    figure = Figure((WIDTH, sum(heights) + 0.8))
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    shown = slice(None, None, 1 + len(case.time) // MOST_POINTS)
    time = case.time[shown]
    for axis, panel in enumerate(panels[: len(results.axes)]):
        _draw_axis(panel, results, case, [subject, *filter(None, [rival])], axis, shown)
    oracle = case.estimates.get("oracle_dirichlet")
    for i, (stream, panel) in enumerate(zip(streams, panels[len(results.axes) :], strict=True)):
        if oracle and oracle.weights is not None:
            weights, label = oracle.weights[shown, i], None if i else "oracle's weight"
            panel.fill_between(time, weights, step="mid", color="#DDDDDD", lw=0, label=label)
        assert estimate.weights is not None
        panel.plot(time, estimate.weights[shown, i], color=OURS, lw=0.8, drawstyle="steps-mid")
        panel.set_ylabel(f"{stream}\nweight")
    panels[-1].set_xlabel("time (s)")
    figure.legend(loc="outside upper center", ncols=8, markerscale=3)
    return figure


def _draw_axis(
    panel: Axes, results: Results, case: Case, methods: list[str], axis: int, shown: slice
) -> None:
    time, truth = case.time[shown].numpy(), case.truth[shown, axis].numpy()
    # Angles are drawn on the turn nearest to the unwrapped truth, so no line jumps at ±180°.
    guide = pd.Series(truth).ffill().bfill().fillna(0).to_numpy()
    guide = np.unwrap(guide) if results.circular else guide

    def placed(values: torch.Tensor) -> np.ndarray:
        offset = values[shown, axis].numpy() - guide
        offset = (offset + np.pi) % (2 * np.pi) - np.pi if results.circular else offset
        return results.scale * (guide + offset)

    def label(name: str) -> str | None:
        return None if axis else f" {name}"  # a legend leaves out what begins with "_"

    for (stream, values), colour in zip(case.measured.items(), _STREAM_COLOURS, strict=False):
        panel.plot(time, placed(values), ".", color=colour, ms=2.5, label=label(stream))
    panel.plot(time, placed(case.truth), "k", lw=1.2, label=label("truth"), zorder=4)
    for method, colour in zip(methods, (OURS, RIVAL), strict=False):
        line = placed(case.estimates[method].mean)
        panel.plot(time, line, color=colour, lw=1, label=label(method), zorder=2 + (colour == OURS))
    estimate: Estimate = case.estimates[methods[0]]
    mean = placed(estimate.mean)
    reach = 1.96 * results.scale * estimate.covariance[shown, axis, axis].sqrt().numpy()
    band: Any = {"color": OURS, "alpha": 0.2, "lw": 0, "label": label("95 % band")}
    panel.fill_between(time, mean - reach, mean + reach, **band)
    # The band is as wide as the prior at first, and outliers are anywhere: the tracks set the view.
    seen = np.concatenate([mean[len(mean) // 10 :], results.scale * guide])
    margin = 0.3 * np.ptp(seen) + 2 * np.median(reach)
    name = results.axes[axis].removesuffix("_deg")
    panel.set(ylabel=f"{name} ({results.unit})", ylim=(seen.min() - margin, seen.max() + margin))


def weights_against_oracle(results: Results, subject: str) -> Figure:
    ours, oracle = (
        torch.cat([w for case in results.cases if (w := case.estimates[m].weights) is not None])
        for m in (subject, "oracle_dirichlet")
    )
    streams = results.streams[:_MOST_STREAMS]
    figure = Figure((WIDTH, 3.2))
    panels = figure.subplots(1, len(streams), sharey=True, squeeze=False)[0]
    edges = np.linspace(0, 1, 11)
    for i, (stream, panel) in enumerate(zip(streams, panels, strict=True)):
        # Where a stream is alone, the oracle has no choice.
        rivalled = (oracle[:, i] > 0) & ((oracle > 0).sum(1) > 1)
        bins = np.digitize(oracle[rivalled, i], edges[1:-1])
        spread = pd.Series(ours[rivalled, i]).groupby((edges[bins] + edges[bins + 1]) / 2)
        middle, low, high = (spread.quantile(q) for q in (0.5, 0.1, 0.9))
        panel.plot([0, 1], [0, 1], ":", color=_ORACLE)
        panel.fill_between(middle.index, low, high, color=OURS, alpha=0.2, lw=0)
        panel.plot(middle, "o-", color=OURS, ms=3)
        panel.set(title=stream, xlabel="the oracle's weight")
    panels[0].set_ylabel(f"weight of {subject}")
    return figure


def calibration(results: Results, subject: str) -> Figure:
    figure = Figure((WIDTH * 0.7, 4.2))
    panel = figure.subplots()
    nominal = np.linspace(0, 0.99, 100)
    panel.plot([0, 100], [0, 100], ":", color=_ORACLE, label="calibrated")
    methods = [method for method in results.methods if not method.startswith(("only_", "oracle_"))]
    for method, style in _method_styles(methods, subject).items():
        levels = torch.cat([results.levels(case, case.estimates[method]) for case in results.cases])
        held = np.searchsorted(np.sort(levels), nominal) / len(levels)
        panel.plot(100 * nominal, 100 * held, label=method, **style)
    panel.set(xlabel="the region's stated probability (%)", ylabel="steps with the truth in it (%)")
    figure.legend(loc="outside right center")
    return figure


def importance(data: pd.DataFrame, unit: str) -> Figure:
    data = data.head(20)
    figure = Figure((WIDTH * 0.7, 0.8 + 0.25 * len(data)))
    panel = figure.subplots()
    panel.barh(range(len(data)), data["increase"], xerr=data["standard_error"], color=OURS)
    panel.set_yticks(range(len(data)), data["feature"])
    panel.set(xlabel=f"RMSE added by shuffling the feature ({unit})", ylim=(len(data) - 0.4, -0.6))
    return figure


def prior_searches(trials: dict[str, pd.DataFrame], unit: str) -> Figure:
    """`trials` holds, for each oracle, the training RMSE of every setting in every fold."""
    figure = Figure((WIDTH, 3.4))
    panels = figure.subplots(1, len(trials), squeeze=False)[0]
    for panel, (method, tried) in zip(panels, trials.items(), strict=True):
        if "alpha" in tried:
            curve = tried.groupby("alpha")["rmse"].mean()
            panel.plot(np.log10(curve.index - 1), curve, "o-", color=OURS)
            panel.set_xticks(np.log10(curve.index - 1), [f"{alpha:g}" for alpha in curve.index])
            panel.set(xlabel="α", ylabel=f"training RMSE ({unit})")
        else:
            grid = tried.pivot_table(index="mean", columns="variance", values="rmse")
            image = panel.imshow(grid, origin="lower", aspect="auto", cmap="viridis_r")
            figure.colorbar(image, ax=panel, label=f"training RMSE ({unit})")
            panel.set_xticks(range(grid.shape[1]), [f"{x:g}" for x in grid.columns])
            panel.set_yticks(range(grid.shape[0]), [f"{x:g}" for x in grid.index])
            panel.set(xlabel="variance", ylabel="mean of the first stream's weight")
        panel.set_title(method)
    return figure
