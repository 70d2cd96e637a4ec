"""Train a tracker on sequence tables or on the simulator."""

import os
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from dswtorch.cli.app import command, plain_config
from dswtorch.cli.main import importing
from dswtorch.errors import InputError

_SHARED_FOLDER = "DSWTORCH_RUN_DIR"  # tells the further processes of one run where it is


def _output_folder(settings: dict[str, Any]) -> Path:
    """One folder for all processes of a run, and another for each job of a sweep."""
    hydra, chosen = HydraConfig.get(), settings["output_dir"]
    if "LOCAL_RANK" in os.environ and _SHARED_FOLDER in os.environ:
        return Path(os.environ[_SHARED_FOLDER])
    if hydra.mode == RunMode.MULTIRUN:
        alone = settings["trainer"]["devices"] == settings["trainer"]["num_nodes"] == 1
        if not alone and int(os.environ.get("SLURM_NTASKS", 1)) == 1:
            # Lightning would start the whole sweep again in each further process.
            raise InputError("a sweep of jobs with several processes needs hydra/launcher=slurm")
        return Path(chosen, str(hydra.job.num)) if chosen else Path(hydra.runtime.output_dir)
    if chosen:
        return Path(chosen).expanduser()
    if settings["resume"] or settings["trainer"]["num_nodes"] > 1 or "LOCAL_RANK" in os.environ:
        raise InputError("resuming, and processes that are started apart, need an output_dir")
    return Path("outputs", f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{os.getpid()}")


@command("train")
def main(config: DictConfig) -> None:
    with importing():  # Lightning is slow to load, and --help needs none
        from dswtorch.training.fit import anchored, run

    settings = anchored(plain_config(config))
    folder = _output_folder(settings)
    os.environ[_SHARED_FOLDER] = str(folder)
    if summary := run(settings, folder).summary:
        print(f"\n{summary}\nTensorBoard: tensorboard --logdir {folder}")
