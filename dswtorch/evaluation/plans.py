"""The figures of a target in the plane: its path, and the weight of each measurement."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from torch import Tensor

from dswtorch.evaluation.plots import MOST_POINTS, OURS, RIVAL, WIDTH
from dswtorch.evaluation.results import Case, Results, SetWeights

_SHADES = "viridis_r"
_MOST_NAMES = 45
_MOST_MARKS = 40_000


def plan(results: Results, case: Case, subject: str) -> Figure:
    """The paths from above, with the fixes shaded by their weight, and what stands still."""
    figure = Figure((WIDTH, 6.5))
    panel, shown = figure.subplots(), slice(None, None, 1 + len(case.time) // MOST_POINTS)
    others = [m for m in results.methods if m != subject and not m.startswith("oracle_")]
    errors = {method: results.rmse(case, case.estimates[method]) for method in others}
    rival = min(errors, key=errors.__getitem__, default=None)
    truth = case.truth[~case.truth.isnan().any(-1), :2].numpy()
    panel.plot(*truth[shown].T, "k", lw=1.6, label="truth")
    panel.plot(*truth[0], "k^", label="start")
    for method, colour in ((rival, RIVAL), (subject, OURS)):
        if method is not None:
            path = _once_started(case.estimates[method].mean[:, :2].numpy())
            panel.plot(*path[shown].T, color=colour, lw=1, label=f" {method}")
    weights, marks = case.estimates[subject].weights, None
    scale = Normalize(0, _largest(results, case, weights))
    for stream, fixes in case.measured.items() if weights is not None else ():
        assert weights is not None
        there = ~fixes[shown, :2].isnan().any(-1)
        shade = weights[shown, results.streams.index(stream)][there]
        x, y = fixes[shown, :2][there].T
        marks = panel.scatter(x, y, s=5, c=shade, cmap=_SHADES, norm=scale, label=f" {stream}")
    if marks is not None:
        figure.colorbar(marks, label="weight", shrink=0.6)
    seen = [truth]
    for stream, rows in case.sets.items():
        if len(rows.places):
            panel.plot(*rows.places.T, "s", color="#777777", ms=4, label=f" {stream}")
            seen.append(rows.places.numpy())
    _frame(panel, np.concatenate(seen))
    panel.set(xlabel=f"{results.axes[0]} (m)", ylabel=f"{results.axes[1]} (m)")
    figure.legend(loc="outside upper center", ncols=8)
    return figure


def _largest(results: Results, case: Case, weights: Tensor | None) -> float:
    """Of the fixes' `weights` (T, M). Where errors last, each fix counts for little."""
    own = [results.streams.index(stream) for stream in case.measured]
    return 1.0 if weights is None or not own else float(weights[:, own].max()) or 1.0


def _once_started(path: np.ndarray) -> np.ndarray:
    """`path` (T, 2) without the rows at its start that stay at the prior."""
    return path[np.argmax((path != path[0]).any(1)) :]


def _frame(panel: Axes, points: np.ndarray) -> None:
    """To scale, around `points` (N, 2): an outlier must not set the view."""
    middle, sizes = (points.min(0) + points.max(0)) / 2, np.ptp(points, axis=0)
    reach = 0.58 * max(sizes[0] / 1.5, sizes[1], 1e-6) * np.array([1.5, 1])
    (left, bottom), (right, top) = middle - reach, middle + reach
    panel.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")


def members(case: Case, stream: str, rows: SetWeights) -> Figure:
    """A line for each member of a set, with a mark for each of its measurements."""
    figure = Figure((WIDTH, 1.2 + 0.15 * min(max(len(rows.names), 8), _MOST_NAMES)))
    panel = figure.subplots()
    shown = rows.step % (1 + len(rows.step) // _MOST_MARKS) == 0
    time, member, weight = case.time[rows.step[shown]], rows.member[shown], rows.weight[shown]
    marks = panel.scatter(
        time - case.time[0], member, s=45, c=weight, marker="|", cmap=_SHADES, vmin=0, vmax=1
    )
    named = slice(None, None, 1 + (len(rows.names) - 1) // _MOST_NAMES)
    panel.set_yticks(range(len(rows.names))[named], rows.names[named])
    panel.set(xlabel="seconds from the start", ylabel=stream, ylim=(len(rows.names) - 0.3, -0.7))
    figure.colorbar(marks, label="weight")
    return figure
