"""Writing a frame so that a spreadsheet shows its text, and does not run it."""

import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from dswtorch.files import atomic_path

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def write_frame(frame: pd.DataFrame, path: str | Path) -> None:
    """Write any frame atomically, in the format that the suffix names: CSV by default."""
    with atomic_path(path) as draft:
        match draft.suffix.lower():
            case ".parquet":
                frame.to_parquet(draft, index=False)
            case ".xlsx":
                _write_workbook(frame, draft)
            case suffix:
                delimiter = "\t" if suffix == ".tsv" else ","
                safe = _with_text(frame, defused)
                safe.to_csv(draft, index=False, sep=delimiter, lineterminator="\n")


def as_csv(frame: pd.DataFrame, header: bool = True, delimiter: str = ",") -> str:
    """The lines that `write_frame` gives a text file."""
    safe = _with_text(frame, defused)
    return safe.to_csv(index=False, header=header, sep=delimiter, lineterminator="\n")


def defused(text: str) -> str:
    """With an apostrophe before what a spreadsheet would take for a formula."""
    text = text.replace("\r", " ")  # which would be left unquoted, and begin a row
    return f"'{text}" if _FORMULA.match(text) else text


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    frame = _with_text(frame, lambda text: _NOT_IN_XML.sub("\ufffd", text))
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):  # openpyxl's guesses from "=" and "#"
                    cell.data_type = "s"


def _with_text(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """`frame` with a `change` to every name and every cell of text."""

    def changed(value: object) -> object:
        return change(value) if isinstance(value, str) else value

    text = {name: frame[name].map(changed) for name in frame.select_dtypes(exclude="number")}
    frame = frame.copy(deep=False)
    for name, cells in text.items():
        frame[name] = cells
    return frame.rename(columns=changed)
