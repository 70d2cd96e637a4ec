"""Cells of text as numbers, in the spellings of spreadsheets and of other languages."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dswtorch.errors import InputError

_MISSING = pa.array(
    ["", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "-", "–", "—"]
)
_GROUPING = r"[ '’\x{a0}\x{202f}\x{2009}]"
_OTHER_MARK = {".": ",", ",": "."}


class Column(NamedTuple):
    """One column's cells, and what is needed to point at one of them."""

    source: str
    name: str
    cells: pa.ChunkedArray
    rows: np.ndarray

    def error(self, wrong: np.ndarray, cause: str) -> InputError:
        """An error about the first cell where the mask `wrong` is set."""
        i = int(np.argmax(wrong))
        cell = str(self.cells[i])[:40]
        return InputError(f"{place(self.source, self.rows[i], self.name)}: {cell!r} {cause}")

    def matches(self, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(self.cells, pattern).fill_null(False).to_numpy()

    @property
    def present(self) -> np.ndarray:
        return self.cells.is_valid().to_numpy()


def place(source: object, row: object, column: str) -> str:
    return f"{source}, row {row}, column '{column}'"


def tidy(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trim text cells, and turn every spelling of "missing" into null."""
    if cells.type != pa.string():
        return cells
    cells = pc.utf8_trim(cells, " \t\n\xa0\u200b\u202f\ufeff")
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), _MISSING), None, cells)


def decimal_marks(columns: Iterable[Column], delimiter: str) -> set[str]:
    """The marks that a file uses for decimals, which settle what `1,234` and `1.234` mean."""
    texts = [column for column in columns if column.cells.type == pa.string()]
    if not any(pc.any(pc.match_substring(column.cells, ",")).as_py() for column in texts):
        return {"."}
    proven = {mark for column in texts for mark in ".," if _proves(column, mark).any()}
    return proven or ({","} if delimiter == ";" else set())


def parse_numbers(column: Column, file_marks: set[str]) -> np.ndarray | None:
    """The column as float64 with NaN for missing, or None if it holds no number at all."""
    if column.cells.type != pa.string() or file_marks == {"."}:
        try:
            return column.cells.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass
    spelled = column._replace(cells=_respell(column.cells))
    numeric = spelled.matches(f"{_number('.')}|{_number(',')}")
    if not numeric.any() and column.present.any():
        return None
    if (text := column.present & ~numeric).any():
        raise column.error(text, "is text among numbers; correct it, or leave the cell empty")
    mark = _decimal_mark(spelled, file_marks)
    if (odd := column.present & ~spelled.matches(_number(mark))).any():
        raise column.error(odd, f"is among numbers whose decimal mark is '{mark}'")
    digits = pc.replace_substring_regex(spelled.cells, f"{_GROUPING}|[{_OTHER_MARK[mark]}]", "")
    return pc.replace_substring(digits, mark, ".").cast(pa.float64()).to_numpy()


def _respell(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Undo typography and Excel's ways of keeping a number as text; read booleans as 1 and 0."""
    cells = pc.ascii_lower(cells)
    for pattern, plain in (
        (r'^="(.*)"$', r"\1"),
        (r"^'|\s*°$", ""),
        ("[−–]", "-"),
        ("^true$", "1"),
        ("^false$", "0"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, plain)
    return cells


def _number(mark: str) -> str:
    """The pattern of a number with this decimal mark, its thousands grouped or not."""
    whole = rf"\d+|[1-9]\d{{0,2}}(({_GROUPING}|[{_OTHER_MARK[mark]}])\d{{3}})+"
    return rf"^[+-]?((({whole})([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?|inf|infinity)$"


def _proves(column: Column, mark: str) -> np.ndarray:
    """Which cells are numbers only if `mark` is the decimal mark."""
    return column.matches(_number(mark)) & ~column.matches(_number(_OTHER_MARK[mark]))


def _decimal_mark(column: Column, file_marks: set[str]) -> str:
    votes = {mark: _proves(column, mark).sum() for mark in ".,"}
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if len(file_marks) == 1:
        return next(iter(file_marks))
    if (marked := column.matches("[.,]")).any():
        raise column.error(marked, "may have decimals or thousands; write 1234 or 1.2340")
    return "."
