"""The tracker as a task: its loss, its validation on whole sequences, and what is stored of it."""

from typing import Any, cast

import torch
from torch import Tensor

from dswtorch.data.batch import Batch
from dswtorch.errors import DivergenceError
from dswtorch.models.noise import Noise
from dswtorch.tracking import checkpoint
from dswtorch.tracking.tracker import Tracker
from dswtorch.training import objectives
from dswtorch.training.data import Sequences
from dswtorch.training.loop.task import Task

_NETWORKS = ("network.", "set_networks.")


def _relative_rate(parameter: str) -> float:
    """Noise has far to go, on a logarithmic scale; a scale or a turn is off by thousandths."""
    rates = {"log_factor": 5.0, "log_scale": 0.03, "turn": 0.05}
    return rates.get(parameter.rpartition(".")[2], 1.0)


class TrackerTraining(Task):
    """The Lightning module that trains a tracker, for a `Trainer` of your own.

    Call `trainer.fit(TrackerTraining(data), data)`. Its `tracker` is then the trained one, and
    `dswtorch.load` opens every checkpoint that the trainer writes. It logs `val/rmse`.

    Args:
        data: A `TrackerData`, which holds the settings and makes the tracker for its tables.
    """

    shares_batches = True
    data: Sequences
    tracker: Tracker

    def __init__(self, data: Sequences) -> None:
        super().__init__(data)
        self.objective = data.config["objective"]

    def setup(self, stage: str) -> None:
        self.tracker = self.data.tracker.train()

    @property
    def first_judged_epoch(self) -> int:
        return self.objective["oracle_epochs"]

    @property
    def loss_name(self) -> str:
        """The objective of this epoch: oracle targets come first, if they were asked for."""
        return "kl" if self.current_epoch < self.first_judged_epoch else self.objective["loss"]

    def loss(self, batch: Batch) -> Tensor:
        name = self.loss_name
        outcome = self.tracker.outcome(batch, weights_only=name in objectives.ORACLE_LOSSES)
        return objectives.loss(name, self.tracker, outcome, batch, self.objective["alpha"])

    def share(self, batch: Batch) -> float:
        return len(batch.dt) * self.trainer.world_size / self.config["batch"]["size"]

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if self.loss_name in objectives.ORACLE_LOSSES:
            self.tracker.ekf.zero_grad()  # the targets come from the configured noise

    def scores(self, batch: Batch) -> dict[str, Tensor]:
        try:
            outcome = self.tracker.outcome(batch)
        except DivergenceError:
            return dict.fromkeys(("rmse", "loss"), torch.full((1,), torch.inf, device=self.device))
        layout = self.tracker.layout
        errors = objectives.sequence_rmse(layout, outcome.track, batch)
        loss = objectives.loss(
            self.loss_name, self.tracker, outcome, batch, self.objective["alpha"]
        )
        return {"rmse": layout.unit * errors, "loss": loss.expand_as(errors)}

    def readings(self) -> dict[str, float]:
        values = {f"val/rmse_{name}": error for name, error in self.data.references.items()}
        models = {"motion": self.tracker.ekf.motion, **self.tracker.ekf.sensors}
        for name, model in models.items():
            noise = cast(Noise, model.noise)
            values[f"noise/{name}"] = noise.covariance().diagonal().mean().item()
        return values

    def parameter_groups(self) -> list[dict[str, Any]]:
        rate = self.config["optimizer"]["lr"]
        groups: list[dict[str, Any]] = [
            {"params": [parameter], "weight_decay": 0.0, "lr": rate * _relative_rate(label)}
            for label, parameter in self.tracker.named_parameters()
            if not label.startswith(_NETWORKS)
        ]
        named = self.tracker.named_parameters()
        return [*groups, {"params": [one for label, one in named if label.startswith(_NETWORKS)]}]

    def stored(self) -> dict[str, Any]:
        return checkpoint.contents(self.tracker)

    def on_save_checkpoint(self, stored: dict[str, Any]) -> None:
        super().on_save_checkpoint(stored)
        stored["references"] = self.data.references
