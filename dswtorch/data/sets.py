"""A stream that brings any number of measurements a step: satellites, landmarks, anchors."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Members:
    """The N rows of a set, in the order of their steps.

    Attributes:
        step: (N,) the row of the table to which each belongs.
        columns: (N,) float64 arrays, named without the stream.
        labels: Columns of text, and the one that names the members.
        key: Which of the `labels` names the members, if any does.
    """

    step: np.ndarray
    columns: dict[str, np.ndarray]
    labels: dict[str, pd.Categorical] = field(default_factory=dict)
    key: str | None = None

    def __len__(self) -> int:
        return len(self.step)

    @property
    def slot(self) -> np.ndarray:
        """(N,) each row's place within its step."""
        return np.arange(len(self)) - np.searchsorted(self.step, self.step)

    @property
    def identity(self) -> np.ndarray:
        """(N,) a number that depends only on the member's name, or NaN if it has none."""
        if self.key is None:
            return np.full(len(self), np.nan)
        names = self.labels[self.key]
        return np.array([*map(_number_of, names.categories), np.nan])[names.codes]

    def column(self, name: str) -> np.ndarray | None:
        """A column of numbers. `system=gps` is 1 where the label `system` is `gps`, else 0."""
        label, is_test, value = name.partition("=")
        if name in self.columns or not is_test:
            return self.columns.get(name)
        if label not in self.labels:
            return np.zeros(len(self))
        text = self.labels[label]
        matches = [str(category).lower() == value.lower() for category in text.categories]
        return np.array([*matches, False], dtype=np.float64)[text.codes]

    def between(self, start: int, stop: int) -> "Members":
        """The rows of the steps from `start` to before `stop`, which count from 0 again."""
        rows = slice(*np.searchsorted(self.step, [start, stop]))
        return Members(
            self.step[rows] - start,
            {name: values[rows] for name, values in self.columns.items()},
            {name: text[rows] for name, text in self.labels.items()},
            self.key,
        )


def _number_of(name: object) -> float:
    """48 bits of a hash, which float64 holds exactly."""
    return float(int.from_bytes(hashlib.blake2b(str(name).encode(), digest_size=6).digest()))


def most_in_a_step(sets: Sequence[Members]) -> int:
    return max((int(np.bincount(one.step).max()) for one in sets if len(one)), default=0)
