"""What an evaluation found: every method's estimate of every sequence, and their scores."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.data.folders import natural_order
from dswtorch.files import atomic_path
from dswtorch.metrics import grace_steps

NOMINAL = 0.95


@dataclass
class Estimate:
    """One method's track of one sequence, in the D quantities of the truth: radians or metres."""

    mean: Tensor  # (T, D)
    covariance: Tensor  # (T, D, D)
    weights: Tensor | None = None  # (T, M)


@dataclass
class SetWeights:
    """What the tracker gave each of the N rows of a set."""

    step: Tensor  # (N,)
    member: Tensor  # (N,): an index into the names
    weight: Tensor  # (N,)
    names: list[str]
    places: Tensor  # (P, 2): where the members stand, if that is on the plan


@dataclass
class Case:
    """One sequence with its truth, and what each method made of it."""

    name: str
    group: str
    condition: str
    time: Tensor  # (T,)
    truth: Tensor  # (T, D), NaN where it is unknown
    measured: dict[str, Tensor]  # (T, D), for the streams that measure the truth's own quantities
    estimates: dict[str, Estimate] = field(default_factory=dict)
    shuffled: dict[str, float] = field(default_factory=dict)  # RMSE with this feature shuffled
    sets: dict[str, SetWeights] = field(default_factory=dict)

    @property
    def scored(self) -> Tensor:
        """(T,): the steps that count, which have a truth and come after the grace period."""
        steps = len(self.time)
        return ~self.truth.isnan().any(-1) & (torch.arange(steps) >= grace_steps(steps))


@dataclass
class Results:
    axes: list[str]  # the truth's quantities as files name them: ["azimuth_deg"] or ["x", "y"]
    streams: list[str]
    cases: list[Case]
    # {"fold", "method", "settings", "trials"} for each method that was tuned
    tunings: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was left out, and why

    @property
    def circular(self) -> bool:
        return self.axes[0].endswith("_deg")

    @property
    def unit(self) -> str:
        return "deg" if self.circular else "m"

    @property
    def scale(self) -> float:
        """What brings radians or metres to `unit`."""
        return math.degrees(1) if self.circular else 1.0

    @property
    def methods(self) -> list[str]:
        return list(self.cases[0].estimates)

    def error(self, case: Case, estimate: Estimate) -> Tensor:
        """(T, D) in radians or metres."""
        error = estimate.mean.double() - case.truth
        return wrap(error) if self.circular else error

    def rmse(self, case: Case, estimate: Estimate) -> float:
        """In `unit`."""
        squares = self.error(case, estimate)[case.scored].square().sum(-1)
        return self.scale * squares.mean().sqrt().item()

    def levels(self, case: Case, estimate: Estimate) -> Tensor:
        """For each scored step, the probability of the smallest region that holds the truth."""
        error = self.error(case, estimate)[case.scored]
        solved, singular = torch.linalg.solve_ex(estimate.covariance[case.scored].double(), error)
        distance = (error * solved).sum(-1).where(singular == 0, torch.inf)
        return torch.from_numpy(stats.chi2.cdf(distance.nan_to_num(torch.inf), len(self.axes)))

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each sequence and method, in `unit`. `reach` is the 95 % region's radius."""
        dims = len(self.axes)
        radius = self.scale * math.sqrt(stats.chi2.ppf(NOMINAL, dims))
        rows = []
        for case in self.cases:
            for method, estimate in case.estimates.items():
                volume = estimate.covariance[case.scored].double().det().abs()
                rows.append(
                    {
                        "sequence": case.name,
                        "group": case.group,
                        "condition": case.condition,
                        "method": method,
                        "rmse": self.rmse(case, estimate),
                        "coverage": (self.levels(case, estimate) <= NOMINAL).double().mean().item(),
                        "reach": radius * (volume ** (0.5 / dims)).mean().item(),
                        "steps": int(case.scored.sum()),
                    }
                )
        return pd.DataFrame(rows)

    @classmethod
    def pool(cls, folds: Mapping[str, "Results"]) -> "Results":
        """The folds of a study as one. A method stays if every fold could run it."""
        parts = list(folds.values())
        cases = [case for part in parts for case in part.cases]
        common = [m for m in parts[0].methods if all(m in part.methods for part in parts)]
        for case in cases:
            case.estimates = {method: case.estimates[method] for method in common}
        return cls(
            parts[0].axes,
            parts[0].streams,
            sorted(cases, key=lambda case: natural_order(case.name)),
            [tuning | {"fold": name} for name, part in folds.items() for tuning in part.tunings],
            list(dict.fromkeys(note for part in parts for note in part.notes)),
        )

    def save(self, path: Path) -> None:
        with atomic_path(path) as draft:
            torch.save(asdict(self), draft)

    @classmethod
    def load(cls, path: Path) -> "Results":
        saved = torch.load(path, weights_only=True)
        for case in saved["cases"]:
            case["estimates"] = {name: Estimate(**e) for name, e in case["estimates"].items()}
            case["sets"] = {name: SetWeights(**one) for name, one in case.get("sets", {}).items()}
        return cls(**saved | {"cases": [Case(**case) for case in saved["cases"]]})


def by_method(scores: pd.DataFrame) -> pd.DataFrame:
    """RMSE with a row a sequence and a column a method, both in their given order."""
    table = scores.pivot_table(index="sequence", columns="method", values="rmse", sort=False)
    return table[scores["method"].unique()]


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    """A row a method. RMSE is a mean over sequences, and coverage a share of all their steps."""
    methods = scores.assign(held=scores["coverage"] * scores["steps"]).groupby("method", sort=False)
    return pd.DataFrame(
        {
            "rmse": methods["rmse"].mean(),
            "std": methods["rmse"].std().fillna(0),
            "coverage": methods["held"].sum() / methods["steps"].sum(),
            "reach": methods["reach"].mean(),
        }
    )


def metrics(results: Results) -> dict[str, Any]:
    """The content of metrics.json."""
    scores = results.scores
    methods = summarise(scores).to_dict("index")
    conditions = {name: summarise(rows) for name, rows in scores.groupby("condition", sort=False)}
    for method, errors in by_method(scores).items():
        methods[method]["conditions"] = {c: s.loc[method].to_dict() for c, s in conditions.items()}
        methods[method]["sequences"] = errors.to_dict()
    return {"unit": results.unit, "methods": methods, "notes": results.notes}
