"""Lightning's Trainer from the `trainer` settings: each argument works, or is refused."""

import inspect
import logging
import os
import pkgutil
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from dswtorch.errors import InputError
from dswtorch.settings import unknown_setting
from dswtorch.training.loop.callbacks import AtomicCheckpoints
from dswtorch.training.loop.display import LogSettings, OpenTensorBoard, Progress

_OWN_DEFAULTS = {
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,
}
_NEEDS_CHECKPOINTS = "the checkpoints are the result of a training"
_REFUSED = {  # the one value that each may have, and why
    "enable_checkpointing": (True, _NEEDS_CHECKPOINTS),
    "barebones": (False, f"it writes no checkpoints, and {_NEEDS_CHECKPOINTS}"),
    "default_root_dir": (None, "output_dir names the run's folder"),
    "model_registry": (None, "it needs Lightning's own ModelCheckpoint; pass that as a callback"),
}
_START_METHODS = {"ddp": "popen", "ddp_spawn": "spawn", "ddp_fork": "fork", "ddp_notebook": "fork"}


def make_trainer(
    arguments: Mapping[str, Any], folder: Path, own: Sequence[Callback], quiet: bool
) -> Trainer:
    """A Trainer with our `own` callbacks and then the user's. TensorBoard is its first logger.

    `quiet` leaves out the progress bar and TensorBoard, unless the `arguments` ask for them.
    """
    options: dict[str, Any] = _OWN_DEFAULTS | {key: _made(x) for key, x in arguments.items()}
    _check(options)
    logger = options.pop("logger", not quiet)
    loggers = [] if isinstance(logger, bool) else _listed(logger)
    callbacks = [*own, LogSettings(), *_listed(options.pop("callbacks", None))]
    if logger is not False:
        callbacks.insert(0, OpenTensorBoard())
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options.setdefault("enable_progress_bar", has_bar or not quiet) and not has_bar:
        callbacks.append(Progress())
    plugins = [AtomicCheckpoints(), *_listed(options.pop("plugins", None))]
    if options["devices"] != 1 or options["num_nodes"] > 1:
        options["strategy"] = _several_processes(options.get("strategy", "auto"))
        if os.environ.get("SLURM_NTASKS") == "1" and options["num_nodes"] == 1:
            plugins.append(LightningEnvironment())  # Slurm starts one, which starts the others
    options |= {"callbacks": callbacks, "plugins": plugins, "default_root_dir": folder}
    try:
        trainer = Trainer(logger=loggers or False, **options)
    except (ImportError, MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from error
    _check_made(trainer)
    return trainer


def _made(value: Any) -> Any:
    """`value`, with each dict that has a `_target_` turned into that object."""
    if isinstance(value, list):
        return [_made(item) for item in value]
    if not isinstance(value, dict):
        return value
    arguments = {key: _made(item) for key, item in value.items() if key != "_target_"}
    if "_target_" not in value:
        return arguments
    try:
        return pkgutil.resolve_name(value["_target_"])(**arguments)
    except (AttributeError, ImportError, MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: cannot make {value['_target_']}: {error}") from error


def _listed(value: Any) -> list[Any]:
    """Loggers, callbacks and plugins come alone, in a list, or by name."""
    if isinstance(value, dict):
        return list(value.values())
    return [] if value is None else value if isinstance(value, list) else [value]


def _check(options: Mapping[str, Any]) -> None:
    known = inspect.signature(Trainer).parameters
    for key, value in options.items():
        if key not in known:
            raise unknown_setting(f"trainer.{key}", (f"trainer.{name}" for name in known))
        if key in _REFUSED and value not in (_REFUSED[key][0], None):
            raise InputError(f"trainer.{key}={value} is not supported: {_REFUSED[key][1]}")
    for key, kind in (("logger", Logger), ("callbacks", Callback)):
        for item in _listed(options.get(key)):
            if not isinstance(item, kind | bool if kind is Logger else kind):
                raise InputError(
                    f"trainer.{key}: expected a Lightning {kind.__name__}, or a dict with its "
                    f"_target_ and arguments, not {item!r}"
                )


def _several_processes(strategy: Any) -> Any:
    """Our processes validate unequal numbers of batches, so they must not wait for buffers."""
    if strategy == "auto":
        strategy = "ddp_fork" if hasattr(sys, "ps1") or sys.flags.interactive else "ddp"
    if not isinstance(strategy, str) or strategy not in _START_METHODS:
        return strategy
    method: Any = _START_METHODS[strategy]
    return DDPStrategy(start_method=method, broadcast_buffers=False)


def _check_made(trainer: Trainer) -> None:
    if trainer.precision in ("16-true", "bf16-true"):
        raise InputError(
            f"trainer.precision={trainer.precision} is not supported: a filter's covariance needs "
            "float32. 16-mixed and bf16-mixed run the network in half precision"
        )
    if not isinstance(trainer.strategy, DDPStrategy | SingleDeviceStrategy):
        raise InputError(
            f"trainer.strategy: {type(trainer.strategy).__name__} is not supported: each process "
            "holds the whole model, as with ddp"
        )
    if isinstance(getattr(trainer.strategy, "cluster_environment", None), SLURMEnvironment):
        wanted, tasks = trainer.num_devices * trainer.num_nodes, int(os.environ["SLURM_NTASKS"])
        if wanted != tasks:
            raise InputError(
                f"trainer.devices and trainer.num_nodes ask for {wanted} processes, but Slurm "
                f"started {tasks}; give srun --ntasks-per-node={trainer.num_devices}"
            )


@contextmanager
def without_lightnings_advice() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    loggers.append(logging.getLogger("lightning.pytorch.utilities.rank_zero"))
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            warnings.filterwarnings("ignore", "Glyph .* missing")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
