"""The arguments of the Python interface, as a command's settings and as tables in memory."""

import copy
import hashlib
import os
import pkgutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Number
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dswtorch.data.folders import SPLITS, find_tables
from dswtorch.data.splits import Source, hold_out
from dswtorch.data.table import Table, TableLike, as_table, read_table
from dswtorch.errors import InputError
from dswtorch.settings import settings as compose
from dswtorch.weights.networks import NETWORKS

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


def configure(
    command: str, data: Data, settings: Mapping[str, Any], validate: bool = True
) -> tuple[dict[str, Any], dict[str, list[Table]] | None]:
    """The settings of a command that trains, and the splits of `data` if it is in memory.

    If `validate`, they have a "val", which is held out of "train" unless it was given.
    """
    settings = {key: _by_name(key, value) for key, value in settings.items()}
    if (source := as_settings(data)) is not None:
        config = compose(command, **source | settings)
        if config["data"].get("path", "") is None:
            raise InputError("these settings need data: a path, or a list of DataFrames")
        return config, None
    config, splits = compose(command, data="tables", **settings), as_splits(data, "train")
    train, val = splits["train"], splits.get("val", [])
    config["data"] |= {"path": None, "sequences": fingerprints([*train, *val])}
    if validate and not val:
        sources: list[Source] = [partial(copy.copy, table) for table in train]
        rule = config["data"]["val_share"], config["data"]["by_group"]
        parts = hold_out([table.name for table in train], sources, *rule)
        splits["train"], splits["val"] = ([source() for source in part] for part in parts)
    return config, splits


def _by_name(key: str, value: Any) -> Any:
    """`value`, with each class in it as the name under which a checkpoint finds it again."""
    if isinstance(value, Mapping):
        return {inner: _by_name(str(inner), item) for inner, item in value.items()}
    if not isinstance(value, type):
        return value
    return _name_of(value) if key.endswith("_target_") else {"_target_": _name_of(value)}


def _name_of(kind: type) -> str:
    for name, network in NETWORKS.items():
        if kind is network:
            return name
    for name in (f"dswtorch.{kind.__name__}", f"{kind.__module__}.{kind.__qualname__}"):
        with suppress(AttributeError, ImportError, ValueError):
            if pkgutil.resolve_name(name) is kind:
                return name
    raise InputError(
        f"{kind.__qualname__} cannot be imported by its name, so a checkpoint could not find it "
        "again; define it at the top level of a module or a notebook"
    )
