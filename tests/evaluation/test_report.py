"""Scores against hand calculations, and a report whose names stay text."""

import csv
import json
import math
from html.parser import HTMLParser

import pytest
import torch

from dswtorch.evaluation.comparison import compare
from dswtorch.evaluation.exhibits import Cell, Exhibit, latex, show
from dswtorch.evaluation.report import build_report
from dswtorch.evaluation.results import Case, Estimate, Results, metrics

ODD = "=A1 <b>50%</b> & $x^$ [red]é"


def case(name, deviations, dims=1, steps=100, condition="clean", centre=0.0):
    """Each method errs by its deviation, and says so honestly."""
    truth = torch.full((steps, dims), centre, dtype=torch.float64)
    estimates = {
        method: Estimate(
            truth + deviation * torch.randn(steps, dims),
            (deviation**2 * torch.eye(dims)).expand(steps, dims, dims),
            torch.rand(steps, 2),
        )
        for method, deviation in deviations.items()
    }
    return Case(name, name[:2], condition, torch.arange(steps) / 10, truth, {}, estimates)


def test_rmse_wraps_and_skips_the_grace_period_and_unknown_truth():
    one = case("s1", {"m": 1.0}, steps=20, centre=math.radians(179))
    one.estimates["m"].mean[:] = math.radians(-178)
    one.estimates["m"].mean[:2] = 0
    one.truth[5] = torch.nan
    found = metrics(Results(["azimuth_deg"], [], [one]))
    assert found["unit"] == "deg"
    assert found["methods"]["m"]["sequences"] == {"s1": pytest.approx(3)}
    assert found["methods"]["m"]["reach"] == pytest.approx(math.degrees(1.96), rel=1e-4)


@pytest.mark.parametrize("axes", [["azimuth_deg"], ["x", "y"], ["x", "y", "z"]])
def test_an_honest_method_covers_95_percent(axes):
    results = Results(axes, [], [case("s1", {"m": 0.1}, len(axes), steps=20_000)])
    found = metrics(results)["methods"]["m"]
    assert found["coverage"] == pytest.approx(0.95, abs=0.005)
    assert found["rmse"] == pytest.approx(0.1 * len(axes) ** 0.5 * results.scale, rel=0.02)


def test_stars_letters_and_intervals_follow_the_errors():
    deviations = {"learned": 0.1, "ekf": 0.2, "worse": 0.4}
    cases = [case(f"s{i}", deviations, condition="ab"[i % 2]) for i in range(10)]
    exhibits, notes = compare(Results(["x"], [], cases).scores, "m", "learned")
    assert [row[1].mark for row in exhibits["methods"].rows] == ["a", "b", "c"]
    assert [row[1].mark for row in exhibits["conditions"].rows[:3]] == ["*", "", ""]
    against_ekf = exhibits["paired"].data.iloc[0]
    assert against_ekf["low"] < against_ekf["difference"] < against_ekf["high"] < -0.08
    assert against_ekf["sequences_won"] == 10
    assert len(notes) == 1 and "within the group" in notes[0]


def test_a_lone_sequence_is_told_what_it_cannot_have():
    results = Results(["x"], [], [case("s1", {"learned": 0.1, "ekf": 0.2})])
    exhibits, notes = compare(results.scores, "m", "learned")
    assert list(exhibits) == ["methods"]
    for subject in ("by condition", "by group", "bootstrap", "ANOVA"):
        assert any(subject in note for note in notes)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_report_is_self_contained_and_names_stay_text(tmp_path, capsys):
    deviations = {"learned": 0.1, "oracle_dirichlet": 0.2}
    cases = [case(ODD, deviations, condition=ODD), case("s2", deviations)]
    cases[0].shuffled = cases[1].shuffled = {ODD: 7.0}
    report = build_report(Results(["azimuth_deg"], [ODD, "video"], cases), "Title", "Made up.")
    report.write(tmp_path)

    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert ODD in page.texts and not page.tags & {"b", "script", "link"}
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    with (tmp_path / "tables/conditions.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.DictReader(file))["condition"] == f"'{ODD}"
    saved = json.loads((tmp_path / "metrics.json").read_text())
    assert ODD in saved["methods"]["learned"]["conditions"]
    show(report.exhibits["features"])
    assert ODD in capsys.readouterr().out


def test_latex_escapes_names():
    exhibit = Exhibit("a", "T", "5 %", ["s_1"], [[Cell(r"[1] \x{a} & $#~^", "b", True)]], None)
    source = latex(exhibit)
    assert r"\caption{T. 5 \%}" in source and r"s\_1 \\" in source
    assert (
        r"\textbf{{[}1] \textbackslash{}x\{a\} \& \$\#\textasciitilde{}\textasciicircum{}}"
        r"\textsuperscript{b} \\"
    ) in source


def test_wide_table_goes_on_below_with_nothing_cut(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    values = [f"{i}.11 ± {i}.22" for i in range(6)]
    show(Exhibit("a", "T", "", ["m", *"abcdef"], [[Cell("learned"), *map(Cell, values)]], None))
    out = capsys.readouterr().out
    assert all(value in out for value in values) and out.count("learned") > 1
