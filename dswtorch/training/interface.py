"""Training from Python: `train`, and the data module for a Trainer of one's own."""

import copy
import pkgutil
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from dswtorch.data.splits import Source, hold_out
from dswtorch.errors import InputError
from dswtorch.settings import settings as compose
from dswtorch.tracking.tracker import Tracker
from dswtorch.training.data import Sequences, Tables
from dswtorch.training.fit import anchored, check_settings, run, storable
from dswtorch.training.inputs import Data, as_settings, as_splits, fingerprints
from dswtorch.weights.networks import NETWORKS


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
    settings = {key: _by_name(key, value) for key, value in settings.items()}
    if (source := as_settings(data)) is not None:
        config = compose("train", **source | settings)
        if config["data"].get("path", "") is None:
            raise InputError("these settings need data: a path, or a list of DataFrames")
        return anchored(config), None
    config, splits = compose("train", data="tables", **settings), as_splits(data, "train")
    train, val = splits["train"], splits.get("val", [])
    config["data"] |= {"path": None, "sequences": fingerprints([*train, *val])}
    if not val:
        sources: list[Source] = [partial(copy.copy, table) for table in train]
        rule = config["data"]["val_share"], config["data"]["by_group"]
        parts = hold_out([table.name for table in train], sources, *rule)
        train, val = ([source() for source in part] for part in parts)
    return config, (train, val)


def _by_name(key: str, value: Any) -> Any:
    """`value`, with each class in it as the name under which a checkpoint finds it again."""
    if isinstance(value, Mapping):
        return {inner: _by_name(str(inner), item) for inner, item in value.items()}
    if not isinstance(value, type):
        return value
    return _name_of(value) if key.endswith("_target_") else {"_target_": _name_of(value)}


def _name_of(kind: type) -> str:
    for name, network in NETWORKS.items():
        if kind is network:
            return name
    for name in (f"dswtorch.{kind.__name__}", f"{kind.__module__}.{kind.__qualname__}"):
        with suppress(AttributeError, ImportError, ValueError):
            if pkgutil.resolve_name(name) is kind:
                return name
    raise InputError(
        f"{kind.__qualname__} cannot be imported by its name, so a checkpoint could not find it "
        "again; define it at the top level of a module or a notebook"
    )
