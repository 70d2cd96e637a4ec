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
        self.tracker, self.train, self.val, self.references = prepare(
            self.config, *self.sources, rank, processes
        )
        self._scales = self.tracker.features.unit.clone(), self.tracker.features.spread.clone()
        self._lengths = np.array([sequence.dt.shape[1] for sequence in self.train])
        self._batch_size = max(1, len(range(rank, self.config["batch"]["size"], processes)))

    def _draw(self, step: int) -> Batch:
        """Windows that start anywhere, and that the tracker enters knowing nothing.

        They depend only on the seed and the step, so a resumed run meets the same ones.
        """
        key = [self.config["seed"], self.trainer.current_epoch, step, self.trainer.global_rank]
        rng, window = np.random.default_rng(key), self.config["batch"]["window"]
        chosen = rng.choice(
            len(self.train), self._batch_size, p=self._lengths / self._lengths.sum()
        )
        starts = rng.integers(np.maximum(self._lengths[chosen] - window, 0) + 1)
        batch = Batch.join(
            [self.train[i].between(s, s + window) for i, s in zip(chosen, starts, strict=True)]
        )
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        if self.config["model"]["alike"]:
            batch = shuffle_streams(batch, self.tracker.layout, generator)
        if not self.config["augmentation"]:
            return batch
        chances = Augmentation(**self.config["augmentation"])
        return augment(batch, self.tracker.layout, self._scales, chances, generator)

    def train_dataloader(self) -> _Epoch:
        return _Epoch(self._draw, self.config["batch"]["per_epoch"])

    def val_dataloader(self) -> _Epoch:
        batches = in_batches(self.val)
        return _Epoch(batches.__getitem__, len(batches))
