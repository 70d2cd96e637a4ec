"""A run's folder: whether a run may start in it, and what there is to go on from."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from dswtorch.errors import InputError, InputWarning
from dswtorch.files import atomic_path
from dswtorch.tracking import checkpoint

BEST, LAST, SETTINGS = "best.ckpt", "last.ckpt", "config.yaml"
_MAY_CHANGE_ON_RESUME = ("output_dir", "resume", "trainer", "patience")
_OTHER_DEFAULTS_THEN = ("steering", "batch", "optimizer", "augmentation")
_BEGUN_BY = "begun_by"


def write_settings(config: Mapping[str, Any], folder: Path) -> None:
    with atomic_path(folder / SETTINGS) as draft:
        draft.write_text(yaml.safe_dump(dict(config), sort_keys=False), encoding="utf-8")


def as_begun(folder: Path, config: Mapping[str, Any]) -> Mapping[str, Any]:
    """`config`, with the settings that `folder` holds if it resumes a run of version 0.1.

    The command that began that run meets other defaults today.
    """
    if not (config["resume"] and (folder / SETTINGS).is_file()):
        return config
    earlier = _read_settings(folder / SETTINGS)
    if "floor" in earlier and _BEGUN_BY not in earlier:
        return config
    earlier = checkpoint.migrated({"format_version": 1, "config": earlier})
    kept = {
        key: earlier[key] and (config[key] or {}) | earlier[key]
        for key in (*_OTHER_DEFAULTS_THEN, "floor")
    }
    epochs = max(one["trainer"].get("max_epochs") or -1 for one in (config, earlier))
    warnings.warn(
        f"{folder}: was begun by dswtorch 0.1, and goes on to {epochs} epochs with its own "
        f"{', '.join(_OTHER_DEFAULTS_THEN)} settings. For today's tracker, train in a new folder",
        InputWarning,
        stacklevel=2,
    )
    trainer = config["trainer"] | {"max_epochs": epochs}
    return {**config, **kept, "trainer": trainer, _BEGUN_BY: "0.1"}


def last_checkpoint(
    folder: Path, config: Mapping[str, Any], outputs: Sequence[str] = ()
) -> dict[str, Any] | None:
    """What to go on from, if anything. Refuses a folder that holds another run.

    `outputs` names further files that the run will write there.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; output_dir names a folder")
    held = [name for name in (BEST, LAST, SETTINGS, *outputs) if (folder / name).exists()]
    if held and not config["resume"]:
        raise InputError(
            f"{folder}: already holds a run ({held[0]}); choose another output_dir, "
            "or pass resume=true to go on with it"
        )
    if not held:
        return None
    if SETTINGS not in held:
        raise InputError(f"{folder}: holds {held[0]} but no {SETTINGS}, so it cannot be resumed")
    last = checkpoint.read(folder / LAST) if LAST in held else None
    free = _MAY_CHANGE_ON_RESUME + (_OTHER_DEFAULTS_THEN if _BEGUN_BY in config else ())
    compared = {key: value for key, value in config.items() if key not in free}
    for key, before, now in _differences(_read_settings(folder / SETTINGS), compared):
        raise InputError(
            f"{folder}: was started with {key}={before}, not {now}; "
            f"resume it with the settings that started it, which are in its {SETTINGS}"
        )
    return last


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        earlier = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{path}: is damaged, so its run cannot be resumed") from error
    if not isinstance(earlier, dict) or "seed" not in earlier:
        raise InputError(f"{path}: is not the settings of a run; choose another output_dir")
    return earlier


def _differences(
    earlier: Mapping[str, Any], config: Mapping[str, Any], place: str = ""
) -> Iterator[tuple[str, Any, Any]]:
    for key, now in config.items():
        before = earlier.get(key, now)
        if isinstance(before, dict) and isinstance(now, dict) and before.keys() == now.keys():
            yield from _differences(before, now, f"{place}{key}.")
        elif before != now:
            yield place + key, before, now
