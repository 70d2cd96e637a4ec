"""One training run, from plain settings to a folder with checkpoints."""

import pkgutil
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import Callback
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from dswtorch.errors import InputError
from dswtorch.tracking import checkpoint
from dswtorch.training.data import Sequences, Tables
from dswtorch.training.loop.allocation import reusing_memory
from dswtorch.training.loop.callbacks import KeepBestAndLast, KeepSettings
from dswtorch.training.loop.display import ShowTrack
from dswtorch.training.loop.folder import BEST, LAST, as_begun, last_checkpoint
from dswtorch.training.loop.task import Task
from dswtorch.training.loop.trainer import make_trainer, without_lightnings_advice
from dswtorch.training.module import TrackerTraining
from dswtorch.training.objectives import LOSSES


class Outcome(NamedTuple):
    """What the function that the setting `task` names gives back for `(config, folder)`."""

    summary: str
    """The command prints this."""
    load: Callable[[], Any]
    """Gives what `dswtorch.train` returns."""


class Ended(NamedTuple):
    best: float
    """The least validation score, or NaN if there was no validation."""
    last: dict[str, Any]
    """The contents of last.ckpt."""


def run(config: Mapping[str, Any], folder: Path, tables: Tables | None = None) -> Outcome:
    """Train what `config` names, by default a tracker."""
    check_settings(config)
    if name := config.get("task"):
        if tables:
            raise InputError(f"the task {name} makes its own data, and takes none")
        try:
            task = pkgutil.resolve_name(name)
        except (AttributeError, ImportError, ValueError) as error:
            raise InputError(f"cannot import the task {name!r}: {error}") from error
        return task(config, folder)
    load = partial(checkpoint.load, folder / BEST, trust_code=True)
    scores = fit(config, folder, tables)
    if scores is None:
        return Outcome("", load)
    against = "its own targets" if config["objective"]["prepare"] else "the truth"
    errors = ", ".join(
        f"{name.replace('ekf', 'EKF')} {error:.3f}" for name, error in scores.items()
    )
    return Outcome(
        f"Validation RMSE against {against}: {errors}\nCheckpoint:  {folder / BEST}", load
    )


def fit(
    config: Mapping[str, Any], folder: Path, tables: Tables | None = None, quiet: bool = False
) -> dict[str, float] | None:
    """Train a tracker into `folder`, on the `tables` or else on `config["data"]`.

    Gives the validation errors ("learned", "ekf", "oracle"), or None in all but the first process.
    """
    check_settings(config)
    config = as_begun(folder, config)
    task = TrackerTraining(Sequences(storable(config), tables))
    ended = fit_task(task, config, folder, [ShowTrack()], quiet)
    return None if ended is None else {"learned": ended.best} | ended.last["references"]


def fit_task(
    task: Task,
    config: Mapping[str, Any],
    folder: Path,
    callbacks: Sequence[Callback] = (),
    quiet: bool = False,
) -> Ended | None:
    """The one loop: train `task` into `folder`, or go on there. None in all but the first process.

    `quiet` leaves out the progress bar and TensorBoard.
    """
    keeper = KeepBestAndLast(folder, config["patience"])
    with without_lightnings_advice(), _as_any_function(), reusing_memory():
        own = [KeepSettings(folder), keeper, *callbacks]
        trainer = make_trainer(config["trainer"], folder, own, quiet)
        if trainer.num_devices * trainer.num_nodes > 1 and not task.shares_batches:
            raise InputError("this task runs in one process: leave trainer.devices at 1")
        # No process can write to the folder before all have passed this check and met.
        last = last_checkpoint(folder, task.config)
        if not (last and keeper.has_finished(trainer, last)):
            trainer.fit(task, task.data, ckpt_path=folder / LAST if last else None)
            trainer.strategy.barrier()
    if not trainer.is_global_zero:
        return None
    if not (folder / LAST).exists():
        raise InputError(f"{folder}: the limits in `trainer` left no step to train")
    if not (folder / BEST).exists():
        raise InputError(f"{folder}: the filter diverged on a validation sequence in every epoch")
    last = checkpoint.read(folder / LAST)  # the training may have been another process's
    best = last["callbacks"][keeper.state_key]["best"]
    return Ended(best if best < torch.inf else torch.nan, last)


@contextmanager
def _as_any_function() -> Iterator[None]:
    """Leave the caller's random numbers alone, and let Ctrl-C be a `KeyboardInterrupt`.

    Lightning answers that by ending the process, and by ignoring the key from then on.
    """
    handler = signal.getsignal(signal.SIGINT)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    except SystemExit as ending:
        if isinstance(ending.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, handler)
            raise KeyboardInterrupt from None
        raise
    except MisconfigurationException as error:
        raise InputError(f"trainer: {error}") from error


def anchored(config: dict[str, Any]) -> dict[str, Any]:
    """With the data's whole path, so that evaluation finds it from any folder."""
    if "path" not in config["data"]:
        return config
    path = Path(str(config["data"]["path"])).expanduser().absolute()
    return config | {"data": config["data"] | {"path": str(path)}}


def storable(value: Any) -> Any:
    """Settings as a checkpoint can hold them: a logger or a callback becomes its type's name."""
    if isinstance(value, Mapping):
        return {key: storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [storable(item) for item in value]
    is_plain = value is None or type(value) in (bool, int, float, str)
    return value if is_plain else f"<{type(value).__name__}>"


def check_settings(config: Mapping[str, Any]) -> None:
    counts = {f"batch.{key}": value for key, value in config["batch"].items()}
    if config["trainer"].get("max_epochs") not in (None, -1):
        counts["trainer.max_epochs"] = config["trainer"]["max_epochs"]
    for name, value in counts.items():
        if value is None or value < 1:
            raise InputError(f"{name} must be at least 1, not {value}")
    if config["seed"] is None or config["seed"] < 0:
        raise InputError(f"seed must be a whole number from 0, not {config['seed']}")
    if config["objective"]["loss"] not in LOSSES:
        raise InputError(f"objective.loss must be one of {LOSSES}")
    if (name := config["optimizer"]["name"]) not in ("muon", "adamw", "sgd"):
        raise InputError(f"optimizer.name must be muon, adamw or sgd, not {name!r}")
