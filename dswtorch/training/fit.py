"""One training run, from plain settings to a folder with checkpoints."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy

from dswtorch.data.splits import Source, sources
from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.files import atomic_path
from dswtorch.tracking import checkpoint
from dswtorch.training.callbacks import AtomicCheckpoints, KeepBestAndLast, ShowTrack
from dswtorch.training.data import Sequences
from dswtorch.training.module import TrackerTraining
from dswtorch.training.objectives import LOSSES

_CONFIG = "config.yaml"
_MAY_CHANGE_ON_RESUME = ("output_dir", "resume", "trainer", "patience")


def check_settings(config: Mapping[str, Any]) -> None:
    counts = {f"batch.{key}": value for key, value in config["batch"].items()}
    for name, value in (counts | {"trainer.max_epochs": config["trainer"]["max_epochs"]}).items():
        if value < 1:
            raise InputError(f"{name} must be at least 1, not {value}")
    if config["seed"] < 0:
        raise InputError(f"seed must not be negative, but is {config['seed']}")
    if config["objective"]["loss"] not in LOSSES:
        raise InputError(f"objective.loss must be one of {LOSSES}")


def _last_checkpoint(folder: Path, config: Mapping[str, Any]) -> dict[str, Any] | None:
    """What to go on from, if anything. Refuses a folder that holds another run."""
    held = [name for name in ("best.ckpt", "last.ckpt", _CONFIG) if (folder / name).exists()]
    if held and not config["resume"]:
        raise InputError(
            f"{folder}: already holds a run ({held[0]}); choose another output_dir, "
            "or pass resume=true to go on with it"
        )
    if not held:
        return None
    if _CONFIG not in held:
        raise InputError(f"{folder}: holds {held[0]} but no {_CONFIG}, so it cannot be resumed")
    earlier = yaml.safe_load((folder / _CONFIG).read_text(encoding="utf-8"))
    for key, value in config.items():
        if key not in _MAY_CHANGE_ON_RESUME and earlier.get(key, value) != value:
            raise InputError(
                f"{folder}: was started with {key}={earlier[key]}, not {value}; "
                "resume it with the overrides that started it"
            )
    return checkpoint.read(folder / "last.ckpt") if "last.ckpt" in held else None


class KeepConfig(Callback):
    """Writes the settings once the data has been accepted, so that a refused run leaves nothing."""

    def __init__(self, folder: Path, config: Mapping[str, Any]) -> None:
        self.folder, self.config = folder, dict(config)

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            with atomic_path(self.folder / _CONFIG) as draft:
                draft.write_text(yaml.safe_dump(self.config, sort_keys=False), encoding="utf-8")
        for logger in trainer.loggers:
            logger.log_hyperparams(self.config, {"val/rmse": float("nan")})


class _OpenTensorBoard(Callback):
    """Given to the Trainer itself, a logger would make its folder before the data is accepted."""

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        trainer.logger = TensorBoardLogger(
            trainer.default_root_dir, "", "", default_hp_metric=False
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
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def fit(
    config: Mapping[str, Any],
    folder: Path,
    tables: tuple[Sequence[Table], Sequence[Table]] | None = None,
    quiet: bool = False,
) -> dict[str, float] | None:
    """Train into `folder`, on the training and validation `tables` or else on `config["data"]`.

    Gives the validation errors ("learned", "ekf", "oracle"), or None in all but the first process.
    `quiet` leaves out the progress bar and TensorBoard.
    """
    check_settings(config)
    options = dict(config["trainer"])
    if options["devices"] != 1 or options["num_nodes"] > 1:
        options.setdefault("strategy", DDPStrategy(broadcast_buffers=False))
    keeper = KeepBestAndLast(folder, config["patience"])
    callbacks: list[Callback] = [KeepConfig(folder, config), keeper]
    callbacks += [] if quiet else [_OpenTensorBoard(), ShowTrack(), TQDMProgressBar()]
    with without_lightnings_advice():
        trainer = Trainer(
            logger=False,
            callbacks=callbacks,
            plugins=[AtomicCheckpoints()],
            default_root_dir=folder,
            enable_progress_bar=not quiet,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            **options,
        )
        # No process can write to the folder before all have passed this check and met.
        last = _last_checkpoint(folder, config)
        if last and last["callbacks"][keeper.state_key]["finished"]:
            scores = last["references"] | {"learned": last["callbacks"][keeper.state_key]["best"]}
            return scores if trainer.is_global_zero else None
        splits: list[Sequence[Source]] = (
            [[partial(lambda table: table, table) for table in split] for split in tables]
            if tables
            else [sources(config["data"], split) for split in ("train", "val")]
        )
        data = Sequences(config, *splits)
        trainer.fit(TrackerTraining(data), data, ckpt_path=folder / "last.ckpt" if last else None)
    if keeper.best == float("inf"):
        raise InputError(f"{folder}: the filter diverged on a validation sequence in every epoch")
    return data.references | {"learned": keeper.best} if trainer.is_global_zero else None
