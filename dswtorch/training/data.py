"""The Lightning data module: random windows to train on, whole sequences to validate on."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, Trainer

from dswtorch.data.batch import Batch
from dswtorch.data.splits import Source
from dswtorch.training.augmentation import Augmentation, augment, shuffle_streams
from dswtorch.training.preparation import in_batches, prepare


class _Epoch:
    """Batches by their number. Lightning would move a plain list's items about as one batch."""

    def __init__(self, draw: Callable[[int], Batch], steps: int) -> None:
        self.draw, self.steps = draw, steps

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Batch]:
        return map(self.draw, range(self.steps))


class Sequences(LightningDataModule):
    """Reads this process's share of the tables once the processes have met."""

    trainer: Trainer

    def __init__(
        self, config: Mapping[str, Any], train: Sequence[Source], val: Sequence[Source]
    ) -> None:
        super().__init__()
        self.config, self.sources = config, (train, val)

    def setup(self, stage: str) -> None:
        rank, processes = self.trainer.global_rank, self.trainer.world_size
        self.tracker, self.train, lengths, self.val, self.references = prepare(
            self.config, *self.sources, rank, processes
        )
        self._scales = self.tracker.features.unit.clone(), self.tracker.features.spread.clone()
        self._numbers, self._lengths = np.array(list(lengths.items())).T

    def _draw(self, step: int) -> Batch:
        """This process's part of a batch of windows, which the tracker enters knowing nothing.

        They depend only on the seed and the step. So a resumed run meets the same ones, and so
        does a run on any number of processes.
        """
        rng = np.random.default_rng([self.config["seed"], self.trainer.current_epoch, step])
        size, window = self.config["batch"]["size"], self.config["batch"]["window"]
        chosen = rng.choice(len(self._lengths), size, p=self._lengths / self._lengths.sum())
        numbers, lengths = self._numbers[chosen], self._lengths[chosen]
        starts = rng.integers(np.maximum(lengths - window, 0) + 1)
        stops = np.minimum(starts + window, lengths)
        batch = Batch.join(list(map(self._window, numbers, starts, stops)))
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        if self.config["model"]["alike"]:
            batch = shuffle_streams(batch, self.tracker.layout, generator)
        if self.config["augmentation"]:
            chances = Augmentation(**self.config["augmentation"])
            batch = augment(batch, self.tracker.layout, self._scales, chances, generator)
        own = torch.tensor(self._owners(numbers) == self.trainer.global_rank)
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
        processes, tables = self.trainer.world_size, len(self.sources[0])
        readers = np.maximum(-((numbers - processes) // tables), 1)
        return numbers % processes + tables * (np.arange(len(numbers)) % readers)

    def train_dataloader(self) -> _Epoch:
        return _Epoch(self._draw, self.config["batch"]["per_epoch"])

    def val_dataloader(self) -> _Epoch:
        batches = in_batches(self.val)
        return _Epoch(batches.__getitem__, len(batches))
