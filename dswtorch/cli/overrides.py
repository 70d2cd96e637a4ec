"""Command-line overrides: paths taken literally, and values of the wrong type refused."""

import os.path
import re
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from dswtorch.errors import InputError
from dswtorch.settings import check_type, unknown_setting

_PATH_KEY = re.compile(
    r"checkpoint|input|output|overlay|audio|video|rig|tracks|truth|(.*[._])?(path|dir|file)"
)
_LISTS_OF_PATHS = ("audio", "video")


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def literal(argument: str, multirun: bool) -> str:
    """Quote a `key=value` whose value is a path, or other text that Hydra's grammar refuses."""
    key, equals, value = argument.partition("=")
    if not equals or argument.startswith(("-", "~")) or value == "null":
        return argument
    parsed = _parse(argument)
    is_path = _PATH_KEY.fullmatch(key.lstrip("+"))
    if parsed and not is_path:
        return argument
    if not value:  # as an unset shell variable leaves it
        raise InputError(f"{key}: expected a path after '='")
    if os.path.lexists(value):
        return f"{key}={quote(value)}"
    if parsed and value.startswith(("'", '"')):
        return argument
    if key in _LISTS_OF_PATHS and value.startswith("[") and value.endswith("]"):
        files = ",".join(_quote_path(file.strip()) for file in value[1:-1].split(","))
        return argument if parsed else f"{key}=[{files}]"
    choices = re.split(r",(?![^{]*})", value) if multirun else [value]
    return f"{key}={','.join(map(_quote_path, choices))}"


def _quote_path(path: str) -> str:
    # Shells leave the "~" of "data.path=~/x" alone. pathlib would rewrite the rest of the text.
    return quote(os.path.expanduser(path))  # noqa: PTH111


def check_override(argument: str, defaults: dict[str, Any], folder: Path) -> None:
    """Refuse an unknown key, or a value that is not of the same type as the key's default.

    `folder` holds the configs that the `defaults` came from.
    """
    override = _parse(argument)
    if override is None:
        raise InputError(f"cannot read the argument {argument!r}; write key=value")
    key = override.key_or_group
    if override.is_delete() or override.is_add() or override.is_force_add():
        return
    settings = _flatten(defaults)
    if key not in settings:
        if any(key.startswith(f"{name}.") and settings[name] is list for name in settings):
            return
        raise unknown_setting(key, settings, folder)
    values = override.sweep_iterator() if override.is_discrete_sweep() else [override.value()]
    for value in values:
        value = value.text if isinstance(value, QuotedString) else value
        if not (isinstance(value, str) and "${" in value):
            check_type(key, value, settings[key])


def _parse(argument: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([argument])[0]
    except HydraException:
        return None


def _flatten(config: dict[str, Any], prefix: str = "") -> dict[str, type]:
    """The type of the default at every dotted key."""
    types: dict[str, type] = {}
    for key, value in config.items():
        types[f"{prefix}{key}"] = type(value)
        if isinstance(value, dict):
            types |= _flatten(value, f"{prefix}{key}.")
    return types
