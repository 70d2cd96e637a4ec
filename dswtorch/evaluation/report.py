"""The files of an evaluation: metrics.json, one HTML page, its plots, and CSV and LaTeX tables."""

import base64
import json
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from dswtorch import __version__
from dswtorch.evaluation import findings, plans, plots
from dswtorch.evaluation.comparison import compare
from dswtorch.evaluation.exhibits import Exhibit, latex, spreadsheet
from dswtorch.evaluation.plots import Picture, draw
from dswtorch.evaluation.results import Results, by_method, metrics
from dswtorch.files import atomic_path
from dswtorch.text import printable

METRICS = "metrics.json"
PAGE = "report.html"
_TRACKS_SHOWN = 3
_MOST_CONDITIONS_DRAWN = 24


class Report(NamedTuple):
    title: str
    lead: Sequence[str]
    sections: Mapping[str, Sequence[Exhibit | Picture]]
    notes: Sequence[str]
    scores: pd.DataFrame
    metrics: dict[str, Any]
    measurements: pd.DataFrame | None = None

    @property
    def exhibits(self) -> dict[str, Exhibit]:
        items = (item for section in self.sections.values() for item in section)
        return {item.name: item for item in items if isinstance(item, Exhibit)}

    def write(self, folder: Path) -> None:
        """metrics.json comes last: a folder that has it is complete."""
        files = {"tables/sequences.csv": spreadsheet(self.scores).encode("utf-8-sig")}
        if self.measurements is not None:
            files["tables/measurements.csv"] = spreadsheet(self.measurements).encode("utf-8-sig")
        for item in (item for section in self.sections.values() for item in section):
            if isinstance(item, Picture):
                files[f"plots/{item.name}.png"] = item.png
            else:
                # Without the byte-order mark, Excel garbles accents.
                files[f"tables/{item.name}.csv"] = spreadsheet(item.data).encode("utf-8-sig")
                files[f"tables/{item.name}.tex"] = latex(item).encode()
        files[PAGE] = printable(self._page()).encode()
        files[METRICS] = json.dumps(self.metrics, indent=2, allow_nan=False).encode()
        for name, content in files.items():
            with atomic_path(folder / name) as draft:
                draft.write_bytes(content)

    def _page(self) -> str:
        source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        return jinja2.Template(source, autoescape=True, trim_blocks=True).render(
            self._asdict(), version=__version__, base64=lambda png: base64.b64encode(png).decode()
        )


def build_report(results: Results, title: str, method: str) -> Report:
    """`method` is a sentence on how the results came about."""
    subject = "learned" if "learned" in results.methods else results.methods[0]
    exhibits, left_out = compare(results.scores, results.unit, subject)
    notes = [*results.notes, *left_out]

    def available(*names: str) -> list[Exhibit]:
        return [exhibits[name] for name in names if name in exhibits]

    ranked = by_method(results.scores)[subject].sort_values(ascending=False)
    rest = ranked.iloc[_TRACKS_SHOWN:]
    typical = rest.iloc[sorted({len(rest) // 2, len(rest) - 1})] if len(rest) else rest
    calibration = "Below the dotted line a method is overconfident; above it, too cautious."
    sections: dict[str, Sequence[Exhibit | Picture]] = {
        "Methods": available("methods", "paired"),
        "Conditions": [*available("conditions"), *_errors(results, subject), *available("groups")],
        "Tracks": _tracks(results, subject, typical, "typical"),
        "Worst sequences": [
            findings.worst_sequences(results, subject),
            *_tracks(results, subject, ranked.iloc[:_TRACKS_SHOWN], "worst"),
        ],
        "Weights": _weights(results, subject),
        "Calibration": [draw("calibration", calibration, plots.calibration, results, subject)],
        "Features": _features(results),
        "Tuning": _tuning(results),
    }
    lead = [method, *_verdict(results, exhibits)]
    filled = {heading: items for heading, items in sections.items() if items}
    numbers = metrics(results) | {"notes": notes}
    return Report(
        title, lead, filled, notes, results.scores, numbers, findings.set_weights(results)
    )


def _verdict(results: Results, exhibits: dict[str, Exhibit]) -> list[str]:
    """Whether the learned weights help, against the best rival that does not see the truth."""
    rmse = exhibits["methods"].data.set_index("method")["rmse"]
    rivals = rmse[~rmse.index.str.startswith("oracle_") & (rmse.index != "learned")]
    if "learned" not in rmse or rivals.empty:
        return []
    rival, unit = rivals.idxmin(), results.unit
    text = (
        f"The learned weights give an RMSE of {rmse['learned']:.3g} {unit}. The best other method "
        f"that does not see the truth is {rival}, with {rmse[rival]:.3g} {unit}."
    )
    if "paired" in exhibits:
        low, high = exhibits["paired"].data.set_index("against").loc[rival, ["low", "high"]]
        side = "favours learned" if high < 0 else f"favours {rival}" if low > 0 else "includes zero"
        text += f" The 95 % interval of the difference, {low:+.3g} to {high:+.3g} {unit}, {side}."
    return [text]


def _errors(results: Results, subject: str) -> list[Picture]:
    if results.scores["condition"].nunique() > _MOST_CONDITIONS_DRAWN:
        return []
    caption = "Bars are means, and dots are sequences. Pale bars see the truth."
    return [draw("conditions", caption, plots.error_by_condition, results, subject)]


def _tracks(results: Results, subject: str, errors: pd.Series, stem: str) -> list[Picture]:
    cases = {case.name: case for case in results.cases}
    pictures = []
    for number, (name, error) in enumerate(errors.items(), start=1):
        caption = f"{name}: {subject} has an RMSE of {error:.3g} {results.unit}."
        case, title = cases[name], f"{stem}_{number}"
        if len(results.axes) > 1 and not results.circular:
            above = f"{name} from above, beside the best other method on it."
            pictures.append(draw(f"{title}_plan", above, plans.plan, results, case, subject))
        pictures.append(draw(title, caption, plots.track, results, case, subject))
        for count, (stream, rows) in enumerate(case.sets.items(), start=1):
            each = f"{name}: the weight of each measurement of {stream}."
            pictures.append(draw(f"{title}_set_{count}", each, plans.members, case, stream, rows))
    return pictures


def _weights(results: Results, subject: str) -> list[Picture]:
    if subject != "learned" or "oracle_dirichlet" not in results.methods:
        return []
    caption = (
        "Median and 10–90 % range of the learned weight, at steps with two or more streams. The "
        "oracle's weights sum to one; learned ones need not, and multiply a learned noise."
    )
    return [draw("weights", caption, plots.weights_against_oracle, results, subject)]


def _features(results: Results) -> list[Exhibit | Picture]:
    if not any(case.shuffled for case in results.cases):
        return []
    exhibit = findings.feature_importance(results)
    caption = "The same, with standard errors over sequences."
    return [exhibit, draw("features", caption, plots.importance, exhibit.data, results.unit)]


def _tuning(results: Results) -> list[Exhibit | Picture]:
    if not results.tunings:
        return []
    searches: dict[str, list[dict[str, float]]] = {}
    for tuning in results.tunings:
        if tuning["method"].startswith("oracle_"):
            searches.setdefault(tuning["method"], []).extend(tuning["trials"])
    items: list[Exhibit | Picture] = [findings.tuned_constants(results)]
    if trials := {method: pd.DataFrame(tried) for method, tried in searches.items()}:
        caption = "The searches for the oracles' priors, as a mean over any folds."
        items.append(draw("searches", caption, plots.prior_searches, trials, results.unit))
    return items
