"""Cross-validation that never has one speaker on both sides."""

from collections.abc import Sequence
from typing import NamedTuple

from dswtorch.data.folders import natural_order
from dswtorch.data.table import Table
from dswtorch.errors import InputError

_FOLDS_OF_ONE_GROUP = 5
_VALIDATION_STRIDE = 5


class Fold(NamedTuple):
    train: list[Table]
    val: list[Table]
    test: list[Table]


def make_folds(tables: Sequence[Table], count: int | None = None) -> tuple[list[Fold], list[str]]:
    """Folds that test each table once, and notes on any compromise.

    Each group is left out in turn, or with a `count`, each of that many sets of groups.
    """
    if len(tables) < 2:
        raise InputError(
            f"{tables[0].source}: cross-validation needs at least two sequences; "
            "`dswtorch evaluate` scores a checkpoint on one"
        )
    if count is not None and count < 2:
        raise InputError(f"folds: must be at least 2, not {count}")
    groups = sorted({table.group for table in tables}, key=natural_order)
    units = [[table for table in tables if table.group == group] for group in groups]
    notes = []
    if len(groups) == 1:
        units, count = [[table] for table in tables], count or _FOLDS_OF_ONE_GROUP
        notes.append(
            f"No group could be left out, since every sequence is of '{groups[0]}'. The folds "
            "leave out sequences instead, and say nothing about a new speaker."
        )
    count = min(count or len(units), len(units))
    folds = []
    for i in range(count):
        test = [table for unit in units[i::count] for table in unit]
        # Starting after the tested unit gives each fold another unit to validate on.
        others = [unit for unit in [*units[i:], *units[:i]] if unit[0] not in test]
        folds.append(Fold(*_train_and_validation(others), test))
    if any(fold.train == fold.val for fold in folds):
        notes.append("No separate validation in a fold that had only one sequence to train on.")
    return folds, notes


def _train_and_validation(units: list[list[Table]]) -> tuple[list[Table], list[Table]]:
    """Whole units validate if there are enough to spare one; otherwise single sequences do."""
    rest = [table for unit in units for table in unit]
    parts = units if len(units) > 2 else [[table] for table in rest]
    spared = parts[::_VALIDATION_STRIDE][: max(1, len(parts) // _VALIDATION_STRIDE)]
    val = [table for part in spared for table in part]
    return [table for table in rest if table not in val] or val, val
