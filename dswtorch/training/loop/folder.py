"""A run's folder: whether a run may start in it, and what there is to go on from."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from dswtorch.errors import InputError
from dswtorch.files import atomic_path
from dswtorch.tracking import checkpoint

BEST, LAST, SETTINGS = "best.ckpt", "last.ckpt", "config.yaml"
_MAY_CHANGE_ON_RESUME = ("output_dir", "resume", "trainer", "patience")


def write_settings(config: Mapping[str, Any], folder: Path) -> None:
    with atomic_path(folder / SETTINGS) as draft:
        draft.write_text(yaml.safe_dump(dict(config), sort_keys=False), encoding="utf-8")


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
    if last and last["format_version"] < checkpoint.FORMAT_VERSION:
        raise InputError(
            f"{folder}: was trained by an earlier dswtorch, and this one cannot go on with it. "
            "Its checkpoints still load; to train anew, choose another output_dir"
        )
    compared = {key: value for key, value in config.items() if key not in _MAY_CHANGE_ON_RESUME}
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
