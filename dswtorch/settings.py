"""A command's settings as plain values: the defaults in conf/, changed by Python arguments."""

import copy
import difflib
import functools
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
import numpy as np
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.version import VersionBase
from omegaconf import MISSING, DictConfig, ListConfig, OmegaConf

from dswtorch.errors import InputError

_PACKAGE = Path(__file__).parent
# A wheel carries the configs inside the package; a checkout keeps them at its root.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# Lightning gives these keys meanings in several types.
_UNTYPED_KEY = re.compile(r"trainer\.(devices|precision|deterministic|.*_batches|.*_interval)")
_TARGET = "_target_"


def settings(command: str, /, **overrides: Any) -> dict[str, Any]:
    """What `dswtorch <command>` would run with, as dicts and lists.

    A string chooses from a group of conf/ (`network="mlp"`), and a dict changes the keys that it
    names (`batch={"size": 4}`). A dict whose `name` or `_target_` is one of the group's choices
    does both. Keys may be dotted, and "+key" and "~key" add and remove as on the command line.
    Text is never interpolated, paths become text, and other objects pass through as they are.
    A setting that has no default and was not given is None.
    """
    changes = {key: _plain(value) for key, value in overrides.items()}
    chosen = {key: _choice(key, value) for key, value in changes.items()}
    choices = tuple(f"{key}={choice}" for key, choice in chosen.items() if choice)
    config = copy.deepcopy(_defaults(command, choices))
    for key, value in changes.items():
        if isinstance(value, dict) and _TARGET in value and not chosen[key] and key in config:
            config[key] = value  # the default's arguments belong to another class
        elif isinstance(value, dict) or not (chosen[key] or key == "experiment"):
            _change(config, key, value, "")
    resolved = OmegaConf.to_container(
        OmegaConf.create(config, flags={"allow_objects": True}), resolve=True
    )
    return cast(dict[str, Any], _unsealed(resolved))


def check_type(key: str, value: Any, default: type) -> None:
    """Refuse a `value` that is not of the same type as the default of `key`."""
    names = {bool: "true or false", int: "a whole number", list: "a list such as [a,b]"}
    if value is None or _UNTYPED_KEY.fullmatch(key):
        return
    if default is float and (type(value) not in (int, float) or math.isnan(value)):
        raise InputError(f"{key}: expected a number, not {value!r}")
    if default in names and type(value) is not default:
        raise InputError(f"{key}: expected {names[default]}, not {value!r}")


def unknown_setting(key: str, known: Iterable[str], folder: Path = CONFIG_DIR) -> InputError:
    """The error for `key`: it names a choice in `folder` that has it, or a `known` key like it."""
    group, _, setting = key.partition(".")
    for file in sorted((folder / group).glob("*.yaml")):
        if setting in (yaml.safe_load(file.read_text(encoding="utf-8")) or {}):
            return InputError(f"there is no setting '{key}' unless you choose {group}={file.stem}")
    known = list(known)
    nested = [name for name in known if name.endswith(f".{key}")]
    close = nested or difflib.get_close_matches(key, known, n=1)
    hint = f"did you mean '{close[0]}'?" if close else "the command's --help lists them"
    return InputError(f"there is no setting '{key}'; {hint}")


class _Sealed:
    """A value that OmegaConf must neither read nor copy."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: Any) -> "_Sealed":
        return self

    def __repr__(self) -> str:
        return repr(self.value)


def _plain(value: Any) -> Any:
    if isinstance(value, DictConfig | ListConfig):
        value = OmegaConf.to_container(value, resolve=True)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if value is None or type(value) in (bool, int, float):
        return value
    is_inert = type(value) is str and "${" not in value and not value.endswith(MISSING)
    return value if is_inert else _Sealed(value)


def _unsealed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _unsealed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unsealed(item) for item in value]
    if isinstance(value, _Sealed):
        return value.value
    return None if value == MISSING else value


def _choice(key: str, value: Any) -> str | None:
    """The file of the group `key` that `value` asks for, if any."""
    choices = sorted(file.stem for file in (CONFIG_DIR / key).glob("*.yaml"))
    if not choices or (key == "experiment" and value is None):
        return None
    if isinstance(value, dict) and key != "experiment":
        name = value.get("name", value.get(_TARGET))
        return name if name in choices else None
    if value not in choices:
        raise InputError(f"{key}: expected one of {', '.join(choices)}, not {value!r}")
    return cast(str, value)


def _keys(level: Mapping[str, Any], place: str) -> Iterator[str]:
    for name, value in level.items():
        yield f"{place}{name}"
        if isinstance(value, dict):
            yield from _keys(value, f"{place}{name}.")


def _change(level: dict[str, Any], key: str, value: Any, place: str, free: bool = False) -> None:
    """Set `key` in `level`, which stands at `place`. If `free`, the key may be a new one."""
    name = key.lstrip("+~")
    sign = key.removesuffix(name)
    if "." in name:
        name, _, rest = name.partition(".")
        value = {sign + rest: value}
    elif sign == "~" and name in level:
        del level[name]
        return
    free |= "+" in sign or place == "trainer." or _TARGET in level or not level
    if name not in level and not free:
        raise unknown_setting(place + name, _keys(level, place))
    default = level.get(name)
    if isinstance(value, dict) and isinstance(default, dict | None):
        level[name] = inner = {} if default is None else default
        is_new = not inner
        for inner_key, item in value.items():
            _change(inner, inner_key, item, f"{place}{name}.", is_new)
    elif isinstance(default, dict) and value is not None:
        raise InputError(f"{place}{name}: expected a dict of settings, not {value!r}")
    else:
        check_type(place + name, value, type(default))
        level[name] = value


@functools.cache
def _defaults(command: str, choices: tuple[str, ...]) -> dict[str, Any]:
    """The composed config, with its interpolations still open."""
    with _own_hydra():
        try:
            config = hydra.compose(command, list(choices))
        except hydra.errors.HydraException as error:
            raise InputError(f"{command}: {str(error).splitlines()[0]}") from error
    return cast(dict[str, Any], OmegaConf.to_container(config))


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Hydra has one search path in a process, and the caller may be a Hydra app of its own."""
    running, version = GlobalHydra.instance().hydra, VersionBase.instance().version_base
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra, VersionBase.instance().version_base = running, version
