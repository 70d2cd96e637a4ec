"""The Lightning module: one optimiser step, and validation on whole sequences."""

import math
from typing import Any, cast

import torch
from lightning import LightningModule
from torch import Tensor

from dswtorch.data.batch import Batch
from dswtorch.errors import DivergenceError, InputError
from dswtorch.models.noise import Noise
from dswtorch.tracking import checkpoint
from dswtorch.tracking.tracker import Tracker
from dswtorch.training import objectives
from dswtorch.training.data import Sequences

_MOST_SKIPPED_IN_A_ROW = 10


def _relative_rate(parameter: str) -> float:
    """Noise has far to go, on a logarithmic scale; a sensor's scale is off by thousandths."""
    return {"log_factor": 5.0, "log_scale": 0.03}.get(parameter.rpartition(".")[2], 1.0)


class TrackerTraining(LightningModule):
    """Trains the tracker that `data` makes for its tables."""

    tracker: Tracker

    def __init__(self, data: Sequences) -> None:
        super().__init__()
        self.data = data
        self.objective, self.settings = data.config["objective"], data.config["optimizer"]
        self.skipped = self.skipped_in_a_row = 0
        self._totals = torch.zeros(3)

    def setup(self, stage: str) -> None:
        self.tracker = self.data.tracker

    @property
    def loss_name(self) -> str:
        """The objective of this epoch: oracle targets come first, if they were asked for."""
        return (
            "kl" if self.current_epoch < self.objective["oracle_epochs"] else self.objective["loss"]
        )

    def training_step(self, batch: Batch) -> Tensor:
        name = self.loss_name
        # Ties every parameter to the loss: all processes must send gradients, even for a bad batch.
        nothing = sum(parameter.sum() for parameter in self.tracker.parameters()) * 0
        try:
            track = self.tracker(batch, weights_only=name in objectives.ORACLE_LOSSES)
        except DivergenceError:
            return torch.as_tensor(nothing) * torch.nan
        loss = objectives.loss(name, self.tracker, track, batch, self.objective["alpha"])
        self.log("train/loss", loss, prog_bar=True)
        # The processes' gradients are averaged, and their parts of the batch differ in size.
        share = len(batch.dt) * self.trainer.world_size / self.data.config["batch"]["size"]
        return share * loss + nothing * loss.detach()

    def configure_gradient_clipping(self, optimizer: Any, *_: Any, **__: Any) -> None:
        """Clip, or drop a gradient that is not finite. Every process sees the same one."""
        if self.loss_name in objectives.ORACLE_LOSSES:
            self.tracker.ekf.zero_grad()  # the targets come from the configured noise
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.settings["clip"])
        if norm.isfinite():
            self.skipped_in_a_row = 0
            self.log("train/gradient_norm", norm)
            return
        optimizer.zero_grad(set_to_none=True)
        self.skipped, self.skipped_in_a_row = self.skipped + 1, self.skipped_in_a_row + 1
        if (
            self.skipped_in_a_row >= _MOST_SKIPPED_IN_A_ROW
            or self.skipped > 20 + self.global_step / 4
        ):
            raise InputError(
                f"training stopped: the loss or its gradient was not finite in {self.skipped} of "
                f"{self.global_step + 1} batches. Lower optimizer.lr, or look for huge values "
                "in the tables and for NaN from a model of your own"
            )

    def on_validation_epoch_start(self) -> None:
        self._totals = torch.zeros(3, device=self.device)

    def validation_step(self, batch: Batch) -> None:
        try:
            track = self.tracker(batch)
        except DivergenceError:
            self._totals += torch.tensor([math.inf, math.inf, 1], device=self.device)
            return
        errors = objectives.sequence_rmse(self.tracker.layout, track, batch)
        loss = objectives.loss(self.loss_name, self.tracker, track, batch, self.objective["alpha"])
        self._totals += torch.stack(
            [errors.sum(), loss * len(errors), torch.ones_like(errors).sum()]
        )

    def on_validation_epoch_end(self) -> None:
        # Sums, since processes may hold different numbers of sequences.
        error, loss, count = self.trainer.strategy.reduce(self._totals, reduce_op="sum").tolist()
        values = {"val/loss": loss / count, "train/skipped_batches": float(self.skipped)}
        values |= {f"val/rmse_{name}": x for name, x in self.data.references.items()}
        models = {"motion": self.tracker.ekf.motion, **self.tracker.ekf.sensors}
        for name, model in models.items():
            noise = cast(Noise, model.noise)
            values[f"noise/{name}"] = noise.covariance().diagonal().mean().item()
        # All processes hold the same values by now, so there is nothing left to reduce.
        self.log_dict(values, sync_dist=True)
        self.log(
            "val/rmse", self.tracker.layout.unit * error / count, prog_bar=True, sync_dist=True
        )

    def configure_optimizers(self) -> Any:
        rate, name = self.settings["lr"], self.settings["name"]
        groups = [
            {"params": [parameter], "weight_decay": 0.0, "lr": rate * _relative_rate(label)}
            for label, parameter in self.tracker.named_parameters()
            if not label.startswith("network.")
        ]
        network = list(self.tracker.network.parameters())
        groups.append({"params": network, "weight_decay": self.settings["weight_decay"]})
        if name not in ("adamw", "sgd"):
            raise InputError(f"optimizer.name must be adamw or sgd, not {name!r}")
        optimizer = (
            torch.optim.SGD(groups, rate)
            if name == "sgd"
            else torch.optim.AdamW(groups, rate, betas=(0.9, 0.98), fused=True)
        )
        steps = max(self.trainer.estimated_stepping_batches, 1)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer,
            lambda step: min(1, (step + 1) / (0.03 * steps), 1.5 * max(0, 1 - step / steps)),
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, stored: dict[str, Any]) -> None:
        stored |= checkpoint.contents(self.tracker) | {
            "skipped": self.skipped,
            "references": self.data.references,
        }

    def on_load_checkpoint(self, stored: dict[str, Any]) -> None:
        self.skipped = stored["skipped"]
