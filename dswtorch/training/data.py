"""The tracker's data: random windows to train on, whole sequences to validate on."""

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from dswtorch.data.batch import Batch
from dswtorch.data.splits import Source, sources
from dswtorch.data.table import Table
from dswtorch.training.augmentation import Augmentation, augment, shuffle_streams
from dswtorch.training.log_augmentation import LogAugmentation, augment_log
from dswtorch.training.loop.task import Draws
from dswtorch.training.preparation import in_batches, prepare

Tables = tuple[Sequence[Table], Sequence[Table]]
"""Those to train on, and those to validate on."""


class Sequences(Draws):
    """This process's share of the `tables`, or else of those that `config["data"]` names."""

    def __init__(self, config: Mapping[str, Any], tables: Tables | None = None) -> None:
        super().__init__(config)
        self.tables = tables

    def load(self) -> None:
        self._rank = self.trainer.global_rank if self.trainer else 0
        self._processes = self.trainer.world_size if self.trainer else 1
        splits: list[Sequence[Source]] = (
            [[partial(copy.copy, table) for table in split] for split in self.tables]
            if self.tables
            else [sources(self.config["data"], split) for split in ("train", "val")]
        )
        self.tracker, self.train, lengths, self.val, self.references, self._offsets = prepare(
            self.config, splits[0], splits[1], self._rank, self._processes
        )
        self._scales = self.tracker.features.unit.clone(), self.tracker.features.spread.clone()
        self._numbers, self._lengths = np.array(list(lengths.items())).T

    def validation(self) -> list[Batch]:
        return in_batches(self.val)

    def draw(self, rng: np.random.Generator) -> Batch:
        """This process's part of a batch of windows, which the tracker enters knowing nothing.

        A run on any number of processes meets the same ones.
        """
        size, window = self.config["batch"]["size"], self.config["batch"]["window"]
        chosen = rng.choice(len(self._lengths), size, p=self._lengths / self._lengths.sum())
        numbers, lengths = self._numbers[chosen], self._lengths[chosen]
        starts = rng.integers(np.maximum(lengths - window, 0) + 1)
        stops = np.minimum(starts + window, lengths)
        batch = Batch.join(list(map(self._window, numbers, starts, stops)))
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        if self.config["model"]["alike"] and not self.tracker.layout.sets:
            batch = shuffle_streams(batch, self.tracker.layout, generator)
        if self.tracker.layout.is_log:
            changes = LogAugmentation(**self.config["log_augmentation"])
            batch = augment_log(batch, self.tracker.layout, changes, generator)
        elif self.config["augmentation"]:
            chances = Augmentation(**self.config["augmentation"])
            layout = self.tracker.layout
            batch = augment(batch, layout, self._scales, self._offsets, chances, generator)
        if self._processes == 1:
            return batch
        own = torch.tensor(self._owners(numbers) == self._rank)
        if not own.any():  # it must still send gradients: those of a step with nothing to learn
            batch, own = batch._replace(truth=batch.truth * torch.nan), torch.arange(size) == 0
        return Batch(*(part[own] for part in batch))

    def _window(self, number: int, start: int, stop: int) -> Batch:
        """Another process's window gets a stand-in, which keeps the random numbers in step."""
        if number in self.train:
            return self.train[number].between(start, stop)
        any_own = next(iter(self.train.values()))
        return Batch(*(part[:, [0] * (stop - start)] for part in any_own))

    def _owners(self, numbers: np.ndarray) -> np.ndarray:
        """The rank that takes each window. Those that have read the same table take turns."""
        processes, tables = self._processes, len(self._numbers)
        readers = np.maximum(-((numbers - processes) // tables), 1)
        return numbers % processes + tables * (np.arange(len(numbers)) % readers)
