"""Delimited text, Excel and Parquet files, each read into named columns of unparsed cells."""

import array
import csv
import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from dswtorch.data import limits
from dswtorch.data.decoding import check_file, open_text
from dswtorch.data.headers import column_name, column_names, header_score, no_header
from dswtorch.errors import InputError, InputWarning

Row = tuple[int, list[str]]  # its number, as an editor or a spreadsheet shows it, and its cells

_CELLS_AT_ONCE = 200_000
_COMMENT = re.compile(r"#(\s|$)")


class Sheet(NamedTuple):
    columns: dict[str, pa.ChunkedArray]
    rows: np.ndarray  # the number in the file of each row
    delimiter: str = ""


def read_sheet(path: str | Path, key: str, header_only: bool = False) -> Sheet:
    """Read the table whose header holds the column `key`. The content decides the format."""
    path = check_file(path)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: is an old or encrypted Excel file; save it as .xlsx or .csv")
    binary_reader = {b"PAR1": _read_parquet, b"PK\x03\x04": _read_workbook}.get(magic)
    if binary_reader is None:
        return _read_delimited(path, key, header_only)
    try:
        return binary_reader(path, key, header_only)
    except InputError:
        raise
    except Exception as error:  # these libraries meet damage with errors of every kind
        raise InputError(f"{path}: is not a readable Excel or Parquet file ({error})") from error


def _read_delimited(path: Path, key: str, header_only: bool) -> Sheet:
    with open_text(path) as file:
        # Old DOS programs end a file with Ctrl-Z.
        lines = (line.rstrip("\x1a") for line in file)
        head = list(itertools.islice(lines, limits.MAX_TITLE_ROWS + 1))
        start, delimiter = _find_header(path, head, key)
        if not header_only and start == 0 and delimiter != " " and file.encoding == "utf-8":
            with suppress(pa.ArrowInvalid):  # an odd row, which the other way will name
                if sheet := _read_tidy(path, head[0].rstrip("\n").split(delimiter), delimiter):
                    return sheet
        rows = _split(path, itertools.chain(head[start:], lines), delimiter, start)
        return _gather(path, itertools.islice(rows, 1) if header_only else rows)._replace(
            delimiter=delimiter
        )


def _read_tidy(path: Path, header: list[str], delimiter: str) -> Sheet | None:
    """A file as programs write it, with no quote or comment. Arrow reads that many times faster."""
    lines = 0
    with path.open("rb") as file:
        for block in iter(lambda: file.read(2**22), b""):
            if any(mark in block for mark in (b'"', b"#", b"\x1a")):
                return None
            lines += max(block.count(b"\n"), block.count(b"\r"))
    limits.check_shape(path, lines - 1, len(header))
    names, places = column_names(path, 1, header), list(map(str, range(len(header))))
    table = pyarrow.csv.read_csv(
        pa.OSFile(str(path)),
        pyarrow.csv.ReadOptions(use_threads=False, skip_rows=1, column_names=places),
        pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string())),
    )
    columns = {name: cells for name, cells in zip(names, table.columns, strict=True) if name}
    return Sheet(columns, np.arange(2, len(table) + 2), delimiter)


def _find_header(path: Path, head: list[str], key: str) -> tuple[int, str]:
    """The header's index among the first lines, and the delimiter."""

    def score(place: tuple[int, str]) -> int:
        line = head[place[0]][: csv.field_size_limit()].strip("\n")
        return header_score(next(csv.reader([line], delimiter=place[1])), key)

    # Any title has spaces in it, so they are the last resort.
    for delimiters, fewest in ((",;\t|", 2), (" ", 1)):
        named = [number for number, line in enumerate(head) if key in line.lower()]
        best = max(itertools.product(named, delimiters), key=score, default=None)
        if best and score(best) >= fewest:
            return best
    for line in head:
        limits.check_limit(path, line.count(",") + 1, limits.MAX_COLUMNS, "columns")
    raise no_header(path, key, next((line.strip() for line in head if line.strip()), ""))


def _split(path: Path, lines: Iterable[str], delimiter: str, skipped: int) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.strip().removeprefix("# ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = skipped + 1
    try:
        for cells in reader:
            yield number, cells
            number = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: a stray quote or a huge cell ({error})") from None


def _read_workbook(path: Path, key: str, header_only: bool) -> Sheet:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_limit(path, unpacked, limits.MAX_BYTES, "bytes when unpacked")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it cannot keep
        found = {}
        results, formulas = (
            openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False)
        )
        for sheet in results.worksheets:
            rows = _sheet_rows(sheet, formulas[sheet.title])
            head = list(itertools.islice(rows, limits.MAX_TITLE_ROWS + 1))
            scores = [header_score(cells, key) for _, cells in head]
            if any(scores):
                found[sheet.title] = itertools.chain(head[scores.index(max(scores)) :], rows)
        if not found:
            raise InputError(f"{path}: no sheet has a header row with a column '{key}'")
        if len(found) > 1:
            raise InputError(f"{path}: the sheets {list(found)} each hold a table; keep one a file")
        body = found.popitem()[1]
        return _gather(path, itertools.islice(body, 1) if header_only else body, ragged=True)


def _sheet_rows(results: Any, formulas: Any) -> Iterator[Row]:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some writers state a wrong size
    for number, pair in enumerate(zip(results.rows, formulas.values, strict=True), start=1):
        yield number, list(map(_cell_text, *pair))


def _cell_text(cell: Any, formula: Any) -> str:
    # A formula that no spreadsheet has yet calculated must not pass for an empty cell.
    value = formula if cell.value is None and cell.data_type == "n" else cell.value
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    return "" if value is None else str(value)


def _read_parquet(path: Path, key: str, header_only: bool) -> Sheet:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        limits.check_shape(path, file.metadata.num_rows, file.metadata.num_columns)
        table = file.schema_arrow.empty_table() if header_only else file.read()
    table.validate(full=True)
    return _typed_sheet(path, table, key)


def frame_sheet(frame: pd.DataFrame, key: str, source: str) -> Sheet:
    """A frame in memory as a file would hold it. An index that is the `key` counts as a column."""
    limits.check_shape(source, *frame.shape)
    if key not in [column_name(str(name)) for name in frame.columns]:
        timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
        frame = (frame.rename_axis(key) if timed else frame).reset_index(allow_duplicates=True)
    columns = []
    for _, cells in frame.items():
        try:
            columns.append(pa.array(cells, from_pandas=True))
        except (pa.ArrowException, OverflowError):  # numbers and text in one column
            columns.append(pa.array(cells.map(str).where(cells.notna()), from_pandas=True))
    return _typed_sheet(source, pa.table(columns, names=list(map(str, frame.columns))), key)


def _typed_sheet(source: object, table: pa.Table, key: str) -> Sheet:
    names = column_names(source, 0, table.column_names)
    if key not in names:
        raise no_header(source, key, ",".join(names))
    columns = {
        name: _plain(cells)
        for name, cells in zip(names, table.columns, strict=True)
        if name and not name.startswith("__index_level") and not pa.types.is_nested(cells.type)
    }
    return Sheet(columns, np.arange(1, len(table) + 1))


def _plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """A typed column as float64 or as text."""
    if pa.types.is_duration(cells.type):
        return pa.chunked_array([cells.to_numpy() / np.timedelta64(1, "s")])
    is_number = pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)
    return cells.cast(pa.float64(), safe=False) if is_number else cells.cast(pa.string())


def _gather(path: Path, rows: Iterator[Row], ragged: bool = False) -> Sheet:
    """Turn a header and the rows under it into columns, holding few Python strings at a time."""
    number, header = next(rows)
    limits.check_shape(path, 0, len(header))
    names = column_names(path, number, header)
    width = len(names)
    body = _full_rows(path, rows, names, ragged)
    chunks: dict[int, list[pa.Array]] = {i: [] for i, name in enumerate(names) if name}
    numbers = array.array("q")
    while True:
        # No row outlives its turn: thousands of live lists would keep the garbage collector busy.
        block: list[str] = []
        for number, cells in itertools.islice(body, _CELLS_AT_ONCE // width):
            numbers.append(number)
            block += cells
        if not block:
            break
        limits.check_shape(path, len(numbers), width)
        flat = pa.array(block, pa.string())
        for i, column in chunks.items():
            column.append(flat.take(np.arange(i, len(flat), width)))
    columns = {names[i]: pa.chunked_array(column, pa.string()) for i, column in chunks.items()}
    return Sheet(columns, np.array(numbers))


def _full_rows(path: Path, rows: Iterator[Row], names: list[str], ragged: bool) -> Iterator[Row]:
    """The rows that hold data, each as wide as the header. Only `ragged` rows may end early."""
    width = len(names)
    named = max(i for i, name in enumerate(names, start=1) if name)
    for number, cells in rows:
        if not any(cells) or _COMMENT.match(cells[0]):
            continue
        if len(cells) != width:
            if not "".join(cells).strip() or (len(cells) == 1 and cells[0].startswith("#")):
                continue
            counts = f"{path}, row {number}: {len(cells)} cells under a header of {width}"
            if "".join(cells[width:]).strip():
                raise InputError(f"{counts}; look for an unnamed column or a stray delimiter")
            if len(cells) < named and not ragged:
                ragged = True  # one warning a file
                message = f"{counts}; the last cells of such rows count as missing"
                warnings.warn(message, InputWarning, stacklevel=2)
            cells = (cells + [""] * width)[:width]
        yield number, cells
