"""What a run leaves in its folder: its settings and its checkpoints."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from dswtorch.tracking import checkpoint
from dswtorch.training.loop.folder import BEST, LAST, write_settings


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's checkpoints written atomically, and read without running any code."""

    def save_checkpoint(
        self, stored: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        checkpoint.write(stored, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        # Also the bare weights that a forked process hands back. Ours are checked before this.
        return torch.load(path, map_location="cpu", weights_only=True)


class KeepSettings(Callback):
    """Writes the settings once the data has been accepted, so that a refused run leaves nothing."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_fit_start(self, trainer: Trainer, task: Any) -> None:
        if trainer.is_global_zero:
            write_settings(task.config, self.folder)


class KeepBestAndLast(Checkpoint):
    """Writes best.ckpt and last.ckpt, and stops when the best is `patience` epochs old.

    One callback does both, so that last.ckpt holds a stopping state that fits it.
    """

    def __init__(self, folder: Path, patience: int | None) -> None:
        self.folder, self.patience = folder, math.inf if patience is None else patience
        self.best, self.best_epoch = math.inf, 0
        self.epochs = self.waited = 0  # whole epochs: in all, and without a better validation
        self._judged_step = -1
        self._cut_short = False

    def has_finished(self, trainer: Trainer, last: dict[str, Any]) -> bool:
        """Whether the run in the checkpoint `last` has reached the limits that hold now."""
        self.load_state_dict({"epochs": last["epoch"] + 1} | last["callbacks"][self.state_key])
        steps = last["global_step"]
        return _at_limit(trainer, self.epochs, steps) or self._lost_patience(trainer, steps)

    def on_train_batch_end(self, trainer: Trainer, task: Any, *_: Any) -> None:
        index, batches = trainer.fit_loop.batch_idx, trainer.num_training_batches
        epochs, steps = trainer.current_epoch + (index + 1 == batches), trainer.global_step
        told_to = trainer.should_stop and _past_least(trainer, trainer.current_epoch, steps)
        if not (told_to or _at_limit(trainer, epochs, steps)):
            return
        # With these, Lightning validates the run's last step, whatever its intervals are.
        trainer.should_stop, trainer.check_val_every_n_epoch = True, None
        self._cut_short = index + 1 < batches
        if self._cut_short:  # at the epoch's end, Lightning would count the rest of it as done
            trainer.save_checkpoint(self.folder / LAST, weights_only=False)

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.sanity_checking:
            return
        error = trainer.callback_metrics[f"val/{task.criterion}"].item()
        self._judged_step = trainer.global_step
        if error < self.best:
            self.best, self.best_epoch = error, trainer.current_epoch
            self._write_best(trainer, task)

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        if not trainer.enable_validation:
            self._write_best(trainer, task)
        if self._cut_short:
            if trainer.is_global_zero:  # the validation since then may have found a new best
                last = checkpoint.read(self.folder / LAST)
                last["callbacks"][self.state_key] = self.state_dict()
                checkpoint.write(last, self.folder / LAST)
            return
        self.epochs = trainer.current_epoch + 1
        if self._judged_step == trainer.global_step:
            self.waited = trainer.current_epoch - max(self.best_epoch, task.first_judged_epoch)
            trainer.should_stop |= self._lost_patience(trainer, trainer.global_step)
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)

    def _write_best(self, trainer: Trainer, task: Any) -> None:
        if trainer.is_global_zero:
            checkpoint.write(task.stored(), self.folder / BEST)

    def _lost_patience(self, trainer: Trainer, steps: int) -> bool:
        return self.waited >= self.patience and _past_least(trainer, self.epochs, steps)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("best", "best_epoch", "epochs", "waited")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "waited" not in state:  # version 0.1 kept no count
            self.waited = self.epochs - 1 - self.best_epoch


def _at_limit(trainer: Trainer, epochs: int, steps: int) -> bool:
    return 0 <= (trainer.max_epochs or -1) <= epochs or 0 <= trainer.max_steps <= steps


def _past_least(trainer: Trainer, epochs: int, steps: int) -> bool:
    return epochs >= (trainer.min_epochs or 0) and steps >= (trainer.min_steps or 0)
