"""The checkpoint file: tensors and plain values only, under a format version."""

import io
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from dswtorch.data.batch import Layout
from dswtorch.errors import InputError
from dswtorch.files import atomic_path, refuse_existing
from dswtorch.tracking.adaptive import PLAIN_FLOOR
from dswtorch.tracking.build import build_tracker
from dswtorch.tracking.tracker import Tracker
from dswtorch.tracking.untrained import AdaptiveTracker

FORMAT_VERSION = 2
DEFAULT_CHECKPOINT = Path(__file__).parents[1] / "default.ckpt"


def contents(tracker: Tracker) -> dict[str, Any]:
    """All that `load` needs."""
    return {
        "format_version": FORMAT_VERSION,
        "config": tracker.config,
        "layout": asdict(tracker.layout),
        "baselines": tracker.baselines,
        "tracker": {name: tensor.cpu() for name, tensor in tracker.state_dict().items()},
    }


def write(stored: dict[str, Any], path: str | Path) -> None:
    # Through a file object, so that the draft's random name does not end up in the archive.
    with atomic_path(path) as draft, draft.open("wb") as file:
        torch.save(stored, file)


def save(tracker: Tracker, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a trained `tracker` as a checkpoint, for `load` and for the commands."""
    if isinstance(tracker, AdaptiveTracker):
        raise InputError("an adaptive tracker has learned nothing to save; make it again instead")
    path = Path(path).expanduser()
    refuse_existing(path, overwrite)
    write(contents(tracker), path)


def read(path: str | Path) -> dict[str, Any]:
    """A checkpoint's contents, checked for damage and for its version."""
    if not Path(path).is_file():
        hint = "is a folder; name its best.ckpt" if Path(path).is_dir() else "no such file"
        raise InputError(f"{path}: {hint}")
    data = Path(path).read_bytes()
    try:
        # torch.load ignores the archive's checksums, and would use flipped bits as weights.
        if zipfile.ZipFile(io.BytesIO(data)).testzip():
            raise zipfile.BadZipFile
        stored = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception as error:  # what a damaged archive raises depends on where the damage is
        raise InputError(f"{path}: is damaged, or is not a dswtorch checkpoint") from error
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: is not a dswtorch checkpoint: it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this dswtorch reads up to "
            f"{FORMAT_VERSION}; upgrade dswtorch"
        )
    return stored


def migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """The config of `stored`, with the settings that later formats added."""
    config = stored["config"]
    if stored["format_version"] == 1:
        steering = config["steering"] | {"safe": False, "set_hidden": 1}
        floor = {key: x for key, x in asdict(PLAIN_FLOOR).items() if key != "error_seconds"}
        config = config | {"steering": steering, "floor": floor}
    return config


def load(path: str | Path | None = None, *, trust_code: bool = False) -> Tracker:
    """The tracker in a checkpoint, or with no `path` the audiovisual one that comes with dswtorch.

    No code that the file names is run, unless `trust_code` allows importing a user's own models.
    """
    path = DEFAULT_CHECKPOINT if path is None else path
    stored = read(path)
    try:
        with torch.random.fork_rng(devices=[]):  # building draws weights that are replaced anyway
            tracker = build_tracker(migrated(stored), Layout(**stored["layout"]), trust_code)
        tracker.load_state_dict(stored["tracker"])
        tracker.baselines = stored["baselines"]
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(f"{path}: is damaged: its parts do not fit ({error})") from error
    if not all(tensor.isfinite().all() for tensor in stored["tracker"].values()):
        raise InputError(f"{path}: is damaged: it holds numbers that are not finite")
    return tracker.eval()
