"""A table of results, and its forms for the terminal, LaTeX and CSV. Names stay text in all."""

import csv
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from dswtorch.data.writing import defused
from dswtorch.text import printable

_LATEX = {letter: "\\" + letter for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these two would be taken for its options.
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
    '"': r"\texttt{\char34}",  # a shorthand in babel's German, and else a closing quote
    "`": r"\textasciigrave{}",
    "\ufffd": "?",
    "±": r"$\pm$",
    "−": "$-$",
    "α": r"$\alpha$",
}


class Cell(NamedTuple):
    text: str
    mark: str = ""  # a superscript
    best: bool = False


class Exhibit(NamedTuple):
    """A table: `rows` as people read them, and `data` in full precision for programs."""

    name: str
    title: str
    caption: str
    header: list[str]
    rows: list[list[Cell]]
    data: pd.DataFrame
    labels: int = 1  # how many leading columns hold names, not numbers


def figure(value: float, like: float, sign: str = "") -> str:
    """`value` with the decimals that suit values `like` the given one."""
    decimals = 2 if like >= 1 else 3 if like >= 0.05 else 5
    return f"{value:{sign}.{decimals}f}".replace("-", "−")


def probability(p: float) -> str:
    return "n/a" if pd.isna(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def show(exhibit: Exhibit) -> None:
    """Print to the terminal. A table too wide for it goes on below, with its names repeated."""
    console = Console()
    lines = [[Cell(title) for title in exhibit.header], *exhibit.rows]
    texts = [[printable(f"{cell.text} {cell.mark}").rstrip() for cell in line] for line in lines]
    widths = [max(map(len, column)) + 3 for column in zip(*texts, strict=True)]
    labels = list(range(exhibit.labels))
    parts = [labels.copy()]
    for i in range(exhibit.labels, len(widths)):
        if parts[-1] != labels and sum(widths[j] for j in [*parts[-1], i]) > console.width:
            parts.append(labels.copy())
        parts[-1].append(i)
    console.print(Text(exhibit.title, "bold"))
    for part in parts:
        columns = [Column(Text(texts[0][i]), overflow="fold") for i in part]
        table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for row, text in zip(exhibit.rows, texts[1:], strict=True):
            table.add_row(*(Text(text[i], "bold" if row[i].best else "") for i in part))
        console.print(table, "")


def latex(exhibit: Exhibit) -> str:
    """A `table` environment; it needs the booktabs package."""

    def line(cells: Sequence[Cell]) -> str:
        return " & ".join(map(_latex_cell, cells)) + r" \\"

    alignment = "l" * exhibit.labels + "r" * (len(exhibit.header) - exhibit.labels)
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_escape(f'{exhibit.title}. {exhibit.caption}')}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        line([Cell(title) for title in exhibit.header]),
        r"\midrule",
        *map(line, exhibit.rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _escape(text: str) -> str:
    return printable(text).translate(str.maketrans(_LATEX)).replace("--", "-{}-{}")


def _latex_cell(cell: Cell) -> str:
    text = rf"\textbf{{{_escape(cell.text)}}}" if cell.best else _escape(cell.text)
    return rf"{text}\textsuperscript{{{cell.mark}}}" if cell.mark else text


def spreadsheet(data: pd.DataFrame) -> str:
    """CSV with all text quoted, and an apostrophe before what Excel would run as a formula."""

    def defuse(value: object) -> object:
        return printable(defused(value)) if isinstance(value, str) else value

    safe = data.map(defuse).rename(columns=defuse)
    return safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
