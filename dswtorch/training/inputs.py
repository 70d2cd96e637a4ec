"""The `data` argument of the Python interface: settings like the command's, or tables in memory."""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dswtorch.data.folders import SPLITS, find_tables
from dswtorch.data.table import Table, TableLike, as_table, read_table
from dswtorch.errors import InputError

Data: TypeAlias = TableLike | Iterable[TableLike] | Mapping[str, Any] | None


def as_settings(data: Data) -> dict[str, Any] | None:
    """The overrides that say what `data` does, or None if it holds sequences itself."""
    if data is None:
        return {}
    if isinstance(data, str) and data == "simulator" and not Path(data).exists():
        return {"data": data}
    if isinstance(data, str | os.PathLike):
        return {"data": "tables", "data.path": data}
    if isinstance(data, Mapping) and data:
        keys = {f"data.{key}": value for key, value in data.items()}
        if isinstance(data.get("path"), str | os.PathLike):
            return {"data": "tables"} | keys
        if all(isinstance(value, Number) for value in data.values()):
            return {"data": "simulator"} | keys
    return None


def as_splits(data: Any, default: str) -> dict[str, list[Table]]:
    """The sequences in `data` by their split, which is `default` unless a dict names them."""
    if not (isinstance(data, Mapping) and data and data.keys() <= set(SPLITS)):
        return {default: _as_tables(data, "sequence")}
    if default not in data:
        raise InputError(f"data: has {', '.join(data)}, but needs '{default}'")
    return {split: _as_tables(part, split) for split, part in data.items()}


def _as_tables(data: Any, stem: str) -> list[Table]:
    if isinstance(data, str | os.PathLike):
        return [read_table(file) for file in find_tables(Path(data).expanduser())]
    is_one = isinstance(data, pd.DataFrame | Mapping) or not isinstance(data, Iterable)
    tables = [as_table(one, f"{stem}{n}") for n, one in enumerate([data] if is_one else data, 1)]
    if not tables:
        raise InputError("data: holds no sequence")
    return tables


def fingerprints(tables: Sequence[Table]) -> list[str]:
    """By these, a checkpoint knows again the sequences that it met in memory."""
    found = []
    for table in tables:
        digest = hashlib.sha256()
        for name in sorted(table.column_names):
            values = np.nan_to_num(
                np.asarray(table.column(name)), nan=np.inf
            )  # NaNs differ in bits
            digest.update(name.encode() + values.tobytes())
        found.append(digest.hexdigest()[:16])
    return found
