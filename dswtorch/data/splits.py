"""Where training, validation and test tables come from."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dswtorch.data.folders import SPLITS, find_tables, natural_order, sequence_name, split_folders
from dswtorch.data.simulator import simulate
from dswtorch.data.table import Table, read_table
from dswtorch.errors import InputError

Source = Callable[[], Table]
"""Gives a table when called, so that a process can leave out those of the others."""


def sources(data: Mapping[str, Any], split: str) -> list[Source]:
    """The "train", "val" or "test" tables of a `data` setting, as in conf/data."""
    if "path" not in data:
        options = {key: data[key] for key in ("streams", "seconds", "rate")}
        seed = len(SPLITS) * data["seed"] + SPLITS.index(split)
        return [
            partial(lambda x: x, table) for table in simulate(data[split], seed=seed, **options)
        ]
    path = Path(data["path"]).expanduser()
    if split == "test" or {"train", "val"} <= split_folders(path).keys():
        return [partial(read_table, file) for file in find_tables(path, split)]
    return _hold_out(path, data["val_share"], data["by_group"])[split == "val"]


def load_split(data: Mapping[str, Any], split: str) -> list[Table]:
    return [source() for source in sources(data, split)]


def hold_out(
    names: Sequence[str], sources: Sequence[Source], share: float, by_group: bool
) -> tuple[list[Source], list[Source]]:
    """Training and validation tables: apart by group, else by name, else by time."""
    if not 0 <= share < 1:
        raise InputError(f"data.val_share must lie between 0 and 1, not {share}")
    if share == 0:
        return list(sources), list(sources)
    groups = [name.split("_")[0] for name in names]
    owners = groups if by_group and len(set(groups)) > 1 else list(names)
    if len(sources) == 1:
        table = sources[0]()
        cut = round(len(table) * (1 - share))
        return [partial(_rows, table, 0, cut)], [partial(_rows, table, cut, len(table))]
    owners = owners if len(set(owners)) > 1 else [str(number) for number in range(len(names))]
    ordered = sorted(set(owners), key=natural_order)
    last = ordered[-min(max(1, round(share * len(ordered))), len(ordered) - 1) :]
    pairs = list(zip(sources, owners, strict=True))
    return [s for s, owner in pairs if owner not in last], [
        s for s, owner in pairs if owner in last
    ]


def _hold_out(path: Path, share: float, by_group: bool) -> tuple[list[Source], list[Source]]:
    folders = split_folders(path)
    kept_apart = [folders[split] for split in ("val", "test") if split in folders]
    files = [file for file in find_tables(path, "train") if not {file, file.parent} & {*kept_apart}]
    if not files:
        raise InputError(f"{path}: holds no table to train on, only {kept_apart[0].name}/")
    train: list[Source] = [partial(read_table, file) for file in files]
    if "val" in folders:
        return train, [partial(read_table, file) for file in find_tables(path, "val")]
    return hold_out(list(map(sequence_name, files)), train, share, by_group)


def _rows(table: Table, start: int, stop: int) -> Table:
    if start >= stop:
        raise InputError(f"{table.source}: {len(table)} rows are too few to train and validate on")
    return table.between(start, stop)
