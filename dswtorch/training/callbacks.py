"""What training leaves behind: checkpoints and TensorBoard figures."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from matplotlib.figure import Figure

from dswtorch.data.batch import Batch
from dswtorch.tracking import checkpoint
from dswtorch.tracking.tracker import Tracker


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's checkpoints through our own writer and reader."""

    def save_checkpoint(
        self, stored: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        checkpoint.write(stored, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return checkpoint.read(path)


class KeepBestAndLast(Checkpoint):
    """Writes best.ckpt and last.ckpt after each epoch, and stops when the best is `patience` old.

    One callback does both, so that last.ckpt holds a stopping state that fits it.
    """

    def __init__(self, folder: Path, patience: int) -> None:
        self.folder, self.patience = folder, patience
        self.best, self.best_epoch, self.finished = math.inf, 0, False

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        error, epoch = trainer.callback_metrics["val/rmse"].item(), trainer.current_epoch
        if error < self.best:
            self.best, self.best_epoch = error, epoch
            if trainer.is_global_zero:
                checkpoint.write(checkpoint.contents(module.tracker), self.folder / "best.ckpt")
        waited = epoch - max(self.best_epoch, module.objective["oracle_epochs"])
        trainer.should_stop |= waited >= self.patience
        self.finished = trainer.should_stop or epoch + 1 == trainer.max_epochs
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "best_epoch": self.best_epoch, "finished": self.finished}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


class ShowTrack(Callback):
    """Draws one validation sequence and its weights in TensorBoard, a few times a run."""

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        epochs = trainer.max_epochs or 1
        due = (epochs - 1 - trainer.current_epoch) % max(epochs // 5, 1) == 0
        if due and trainer.is_global_zero and module.logger:
            figure = _draw(
                module.tracker, module.data.val[len(module.data.val) // 2].between(0, 3000)
            )
            module.logger.experiment.add_figure(
                "val/track", figure, trainer.global_step, close=False
            )


@torch.no_grad()
def _draw(tracker: Tracker, sequence: Batch) -> Figure:
    layout, time = tracker.layout, sequence.dt[0].cumsum(0)
    track = tracker(sequence.to(tracker.prior_mean.device))
    unit = layout.unit
    truth = sequence.truth[0, :, 0]
    estimate = truth + layout.error(track.mean.cpu(), sequence.truth)[0, :, 0]
    band = 1.96 * track.covariance[0, :, 0, 0].sqrt().cpu()
    figure = Figure(figsize=(9, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    for index, stream in enumerate(layout.streams):
        if layout.direct:
            seen = sequence.measured[0, :, index * len(layout.target)]
            upper.plot(time, unit * seen, ".", markersize=2, label=stream)
        lower.plot(time, track.weights[0, :, index].cpu(), linewidth=1, label=stream)
    upper.plot(time, unit * truth, "k--", linewidth=1, label="target")
    upper.plot(time, unit * estimate, "C3", label="track, 95 % band")
    upper.set(ylabel=layout.target[0], ylim=upper.get_ylim())
    upper.fill_between(
        time, unit * (estimate - band), unit * (estimate + band), color="C3", alpha=0.2
    )
    lower.set(xlabel="seconds", ylabel="weight", ylim=(-0.05, 1.05))
    upper.legend(ncols=4, fontsize="small")
    lower.legend(ncols=4, fontsize="small")
    return figure
