"""What a user sees of a run: the progress bar, and TensorBoard."""

import sys
from contextlib import suppress
from typing import Any

import matplotlib
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from tqdm import tqdm

from dswtorch.data.batch import Batch
from dswtorch.errors import DivergenceError
from dswtorch.tracking.tracker import Tracker

_MOST_STREAMS_DRAWN = 8


class Progress(ProgressBar):
    """One bar for the whole run. In a notebook or a job's log it is redrawn seldom."""

    _bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self._bar = tqdm(
            desc="training",
            total=trainer.estimated_stepping_batches,
            initial=trainer.global_step,
            unit="step",
            mininterval=0.2 if sys.stdout.isatty() else 5,
            disable=not trainer.is_global_zero,
            file=sys.stdout,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._bar is not None:
            self._bar.update(trainer.global_step - self._bar.n)

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if self._bar is not None:
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()

    def disable(self) -> None:
        """Only the first process draws in any case."""


class OpenTensorBoard(Callback):
    """Given to the Trainer itself, a logger would make its folder before the data is accepted."""

    def setup(self, trainer: Trainer, task: Any, stage: str) -> None:
        board = TensorBoardLogger(trainer.default_root_dir, "", "", default_hp_metric=False)
        trainer.loggers = [board, *trainer.loggers]


class LogSettings(Callback):
    def on_fit_start(self, trainer: Trainer, task: Any) -> None:
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):  # the only one that takes the score's name
                logger.log_hyperparams(dict(task.config), {f"val/{task.criterion}": float("nan")})
            else:
                logger.log_hyperparams(dict(task.config))


class ShowTrack(Callback):
    """Draws a validation sequence and its weights in TensorBoard, early and at the end."""

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.current_epoch == 0 and not trainer.should_stop:
            self.on_train_end(trainer, task)

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        if not (trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger)):
            return
        sequence = task.data.val[len(task.data.val) // 2].between(0, 3000)
        # A name with two dollar signs is still a name.
        with matplotlib.rc_context({"text.parse_math": False}), suppress(DivergenceError):
            figure = _draw(task.tracker, trainer.precision_plugin.convert_input(sequence))
            trainer.logger.experiment.add_figure(
                "val/track", figure, trainer.global_step, close=False
            )


@torch.no_grad()
def _draw(tracker: Tracker, sequence: Batch) -> Figure:
    layout, time = tracker.layout, sequence.dt[0].cumsum(0)
    track = tracker(sequence.to(next(tracker.parameters()).device))
    unit, streams = layout.unit, layout.streams[:_MOST_STREAMS_DRAWN]
    truth = sequence.truth[0, :, 0]
    estimate = truth + layout.error(track.mean.cpu(), sequence.truth)[0, :, 0]
    band = 1.96 * track.covariance[0, :, 0, 0].sqrt().cpu()
    figure = Figure(figsize=(9, 5))
    margins = {"left": 0.08, "right": 0.98, "bottom": 0.1, "top": 0.97, "hspace": 0.08}
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1), gridspec_kw=margins)
    for index in range(len(streams)):
        if layout.direct:
            seen = sequence.measured[0, :, index * len(layout.target)]
            upper.plot(time, unit * seen, ".", markersize=2)
        lower.plot(time, track.weights[0, :, index].cpu(), linewidth=1)
    upper.plot(time, unit * truth, "k--", linewidth=1, label="target")
    upper.plot(time, unit * estimate, "C3", label="track, 95 % band")
    upper.set(ylabel=layout.target[0], ylim=upper.get_ylim())
    upper.fill_between(
        time, unit * (estimate - band), unit * (estimate + band), color="C3", alpha=0.2
    )
    lower.set(xlabel="seconds", ylabel="weight", ylim=(-0.05, None))
    upper.legend(ncols=2, fontsize="small", loc="upper right")
    labels = [f" {name}" for name in streams]  # a legend leaves out what begins with "_"
    lower.legend(lower.lines, labels, ncols=4, fontsize="small", loc="upper right")
    return figure
