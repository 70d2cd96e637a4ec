"""Training from Python: `train`, and the data module for a Trainer of one's own."""

import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from dswtorch.errors import InputError
from dswtorch.tracking.tracker import Tracker
from dswtorch.training.data import Sequences, Tables
from dswtorch.training.fit import anchored, check_settings, run, storable
from dswtorch.training.inputs import Data, configure


def train(data: Data = None, output_dir: str | Path | None = None, **settings: Any) -> Tracker:
    """Train a tracker, as `dswtorch train` does, and give that of the best epoch.

    Args:
        data: A path, as `data.path` takes it; a list of sequences, each a DataFrame, a `Table`, a
            path or a dict with a DataFrame for each stream; or `{"train": [...], "val": [...]}`.
            Without a "val", the last fifth of the groups is held out. None is the simulator.
        output_dir: Gets the checkpoints and TensorBoard's events. With None, nothing is kept.
        **settings: The keys of conf/train.yaml. A name chooses from a group (`network="mlp"`,
            `experiment="uwb"`), and a dict changes the keys that it names
            (`trainer={"max_epochs": 2}`). A class may stand for `network` or for a `_target_`.

    Returns:
        The tracker. An experiment that trains something else gives what it trained.
    """
    config, tables = _configure(data, settings | {"output_dir": output_dir})
    with ExitStack() as stack:
        if output_dir is None:
            trainer = config["trainer"]
            if config["resume"] or trainer["devices"] != 1 or trainer["num_nodes"] != 1:
                raise InputError("resuming, and several processes, need an output_dir")
            output_dir = stack.enter_context(tempfile.TemporaryDirectory(prefix="dswtorch-"))
            trainer.setdefault("logger", False)  # TensorBoard's events would go with the folder
        return run(config, Path(output_dir).expanduser(), tables).load()


class TrackerData(Sequences):
    """The Lightning data module of `TrackerTraining`: random windows, and whole sequences.

    After `setup()`, its `tracker` is the untrained tracker for these tables.

    Args:
        data: As for `train`.
        **settings: As for `train`. Those under `trainer` are left to your own Trainer.
    """

    def __init__(self, data: Data = None, **settings: Any) -> None:
        config, tables = _configure(data, settings)
        check_settings(config)
        if config["task"]:
            raise InputError("that experiment trains no tracker; dswtorch.train runs it")
        super().__init__(storable(config), tables)


def _configure(data: Data, settings: Mapping[str, Any]) -> tuple[dict[str, Any], Tables | None]:
    config, splits = configure("train", data, settings)
    if splits is None:
        return anchored(config), None
    return config, (splits["train"], splits["val"])
