"""The task of `experiment=meetings`: train the reliability network through the association."""

import argparse
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dswtorch.errors import InputError
from dswtorch.files import refuse_existing
from dswtorch.settings import settings
from dswtorch.speakers.meetings.jpdaf.lessons import (
    Lesson,
    Windows,
    draw_windows,
    make_lessons,
    window_loss,
)
from dswtorch.speakers.meetings.jpdaf.reliability import ReliabilityNetwork
from dswtorch.speakers.meetings.rendering import render_meeting
from dswtorch.speakers.meetings.scene import AUDIO_STEP
from dswtorch.tracking import checkpoint
from dswtorch.training.fit import Outcome, fit_task, run, storable
from dswtorch.training.loop.folder import BEST, last_checkpoint
from dswtorch.training.loop.task import Draws, Task

WEIGHTS = "weights.pt"
_VALIDATION_SEED = 100_000  # of the first meeting
_CLIP = 0.3
_EPOCH = 20  # the most steps between two validations of the command that counts in steps


class _Meetings(Draws):
    lessons: dict[str, list[Lesson]]

    def load(self) -> None:
        self.lessons, wanted = {}, self.config["meetings"]
        for split, first in (("train", 0), ("val", _VALIDATION_SEED)):
            seeds = tqdm(range(first, first + wanted[split]), f"rendering {split}", disable=None)
            self.lessons[split] = make_lessons(
                [render_meeting(s, wanted["seconds"]) for s in seeds]
            )

    def draw(self, rng: np.random.Generator) -> list[Windows]:
        return self._windows("train")

    def validation(self) -> list[list[Windows]]:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return [self._windows("val")]

    def _windows(self, split: str) -> list[Windows]:
        batch = self.config["batch"]
        return [draw_windows(one, batch["size"], batch["window"]) for one in self.lessons[split]]


class _Weighing(Task):
    criterion = "loss"
    data: _Meetings

    def __init__(self, data: _Meetings) -> None:
        super().__init__(data)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.config["seed"])
            self.network = ReliabilityNetwork()

    def loss(self, batch: list[Windows]) -> Tensor:
        pairs = zip(self.data.lessons["train"], batch, strict=True)
        losses = [window_loss(one.jpdaf.to(self.device), part, self.network) for one, part in pairs]
        return torch.stack(losses).sum()

    def scores(self, batch: list[Windows]) -> dict[str, Tensor]:
        pairs = zip(self.data.lessons["val"], batch, strict=True)
        losses = [window_loss(one.jpdaf.to(self.device), part, self.network) for one, part in pairs]
        return {"loss": torch.stack(losses).sum()[None]}

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        for judge in self.network.judges.values():
            torch.nn.utils.clip_grad_norm_(judge.parameters(), _CLIP)


def learn_weights(config: Mapping[str, Any], folder: Path) -> Outcome:
    """Train into `folder`. The result is the network, which is also saved as `WEIGHTS`."""
    wanted, shortest = config["meetings"], (config["batch"]["window"] + 2) * AUDIO_STEP
    if min(wanted["train"], wanted["val"]) < 1 or wanted["seconds"] < shortest:
        raise InputError(f"meetings needs at least one meeting of {shortest:g} s in each split")
    last_checkpoint(folder, storable(config), (WEIGHTS,))
    task = _Weighing(_Meetings(storable(config)))
    ended = fit_task(task, config, folder)
    assert ended is not None  # this task runs in one process
    task.load_state_dict(checkpoint.read(folder / BEST)["state_dict"])
    task.network.save(folder / WEIGHTS)
    summary = f"Validation loss: {ended.best:.3f}\nWeights:     {folder / WEIGHTS}"
    return Outcome(summary, lambda: task.network)


def main() -> None:
    """`python -m dswtorch.multitarget.learning`: the same training, keeping only the weights."""
    parser = argparse.ArgumentParser(description="Train the weights of tracker=jpdaf.")
    parser.add_argument("output", help="the file to write")
    parser.add_argument("--meetings", type=int, default=32, help="seeds 0, 1, ... are rendered")
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--overwrite", action="store_true")
    options = parser.parse_args()
    if min(options.meetings, options.steps) < 1:
        parser.error("--meetings and --steps must be at least 1")
    epochs = -(-options.steps // _EPOCH)
    config = settings(
        "train",
        experiment="meetings",
        meetings={"train": options.meetings, "val": -(-options.meetings // 8)},
        batch={"per_epoch": -(-options.steps // epochs)},
        trainer={"max_epochs": epochs, "max_steps": options.steps},
    )
    try:
        refuse_existing(options.output, options.overwrite)
        with tempfile.TemporaryDirectory() as folder:
            run(config, Path(folder)).load().save(options.output)
    except InputError as error:
        parser.error(str(error).replace("overwrite=true", "--overwrite"))
