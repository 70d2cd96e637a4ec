"""Users' names stay text in all that training and evaluation write or print."""

import csv
import json
from html import escape

import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dswtorch as dsw
from dswtorch.cli.evaluate import main, publish
from dswtorch.data.simulator import simulate
from dswtorch.evaluation.interface import evaluation_report

FORMULA, MATH = "=1+1 <b>&[red]", r"_a$\nosuch^$--"
NAMES = ["@s1_\x1b[2Jx", "s2_caf\udce9"]  # an escape code, and a file name that is not UTF-8


def test_names_stay_text(tmp_path, capsys, monkeypatch):
    tables = []
    for name, table in zip(NAMES, simulate(2, seconds=3), strict=True):
        frame = pd.DataFrame(table.columns)
        frame.columns = frame.columns.str.replace("audio", FORMULA).str.replace("video", MATH)
        tables.append(dsw.Table(name, dict(frame)))
    shown, draw = [], Figure.draw

    def watched(figure, renderer):
        draw(figure, renderer)  # MATH is no valid formula, so parsing it would raise
        legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
        shown.append({text.get_text().strip() for one in legends for text in one.findobj(Text)})

    monkeypatch.setattr(Figure, "draw", watched)
    short = {"trainer": {"max_epochs": 1}, "batch": {"per_epoch": 1, "size": 2, "window": 20}}
    dsw.train(tables, tmp_path, **short)
    assert {FORMULA, MATH} <= shown.pop()
    assert f"noise/{MATH}" in EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]

    shown.clear()
    publish(evaluation_report(str(tmp_path / "best.ckpt"), tables, "standard", False), tmp_path)
    assert any({FORMULA, MATH} <= texts for texts in shown)
    printed = capsys.readouterr().out
    assert FORMULA in printed and "\x1b[2J" not in printed
    page = (tmp_path / "report.html").read_text("utf-8")
    assert escape(FORMULA) in page and "<b>" not in page
    assert f"only_{MATH}" in json.loads((tmp_path / "metrics.json").read_text())["methods"]
    assert r"only\_\_a\$\textbackslash{}nosuch" in (tmp_path / "tables/methods.tex").read_text()
    for file in tmp_path.glob("tables/*.csv"):
        for row in csv.reader(file.read_text("utf-8-sig").splitlines()):
            assert not any(cell.startswith(("=", "@", "+")) for cell in row), file


def test_a_message_cannot_steer_the_terminal(capsys):
    with pytest.raises(SystemExit):
        main(["checkpoint=no\x1b[2Jfile"])
    assert capsys.readouterr().err == "error: no\ufffd[2Jfile: no such file\n"
