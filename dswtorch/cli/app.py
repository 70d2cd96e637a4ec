"""What makes a function a command: its config, its help and its manners."""

import atexit
import functools
import gc
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol, cast

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from dswtorch import __version__
from dswtorch.cli.main import describe
from dswtorch.cli.messages import FULL_ERROR, plain_errors, plain_warnings
from dswtorch.cli.overrides import check_override, literal
from dswtorch.settings import CONFIG_DIR

# With these, a single run leaves no folder and no log of Hydra's own.
_NO_TRACES = [
    "hydra.run.dir=.",
    "hydra.output_subdir=null",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
]
_OTHER_CONFIGS = ("--config-", "-cd", "-cn", "-cp")


class Command(Protocol):
    def __call__(self, arguments: Sequence[str] | None = None) -> None:
        """Run with these arguments, by default the process's. A failure is a `SystemExit`."""


def command(name: str) -> Callable[[Callable[[DictConfig], None]], Command]:
    """Turn `def main(config)` into a Hydra app on `conf/<name>.yaml`."""

    def decorate(task: Callable[[DictConfig], None]) -> Command:
        @functools.wraps(task)
        def run(arguments: Sequence[str] | None = None) -> None:
            arguments = sys.argv[1:] if arguments is None else arguments
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(errors="replace")  # a job's log may be ASCII; names are not
            if {"--help", "-h"} & set(arguments):
                print(_help(name))
            elif "--version" in arguments:
                print(f"dswtorch {__version__}")
            else:
                with plain_errors():
                    _launch(name, task, arguments)

        return run

    return decorate


def compose(name: str, overrides: Sequence[str] = ()) -> DictConfig:
    """The config that `dswtorch <name> <overrides>` would get, also from inside a command."""
    with ExitStack() as stack:
        if not GlobalHydra.instance().is_initialized():
            stack.enter_context(hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"))
        return hydra.compose(name, list(overrides))


def plain_config(config: DictConfig) -> dict[str, Any]:
    """`config` resolved into dicts and lists, which a checkpoint can hold."""
    settings = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return cast(dict[str, Any], settings)


def _launch(name: str, task: Callable[[DictConfig], None], arguments: Sequence[str]) -> None:
    atexit.register(gc.freeze)  # or Python spends seconds on collecting what dies anyway
    multirun = bool({"--multirun", "-m", "hydra.mode=MULTIRUN"} & set(arguments))
    arguments = [literal(argument, multirun) for argument in arguments]
    # Hydra takes overrides only in one unbroken run, so the flags go behind them.
    overrides = [item for item in arguments if "=" in item and not item.startswith("-")]
    flags = [item for item in arguments if item not in overrides]
    if not any(flag.startswith(_OTHER_CONFIGS) for flag in flags):
        stray = flags if not any(flag.startswith("-") for flag in flags) else []
        _check_overrides(name, overrides + stray)
    own_argv, own_setting = sys.argv, os.environ.get(FULL_ERROR, "0")

    def job(config: DictConfig) -> None:
        with _process_state(own_argv, own_setting), plain_warnings(), ExitStack() as stack:
            if not multirun:  # in a sweep, the other jobs go on and Hydra reports the failure
                stack.enter_context(plain_errors())
            task(config)

    settings = [f"hydra.job.name={name}", "hydra.job.chdir=false"]
    settings += [] if multirun else _NO_TRACES
    with _process_state([f"dswtorch {name}", *settings, *overrides, *flags], full_error="1"):
        hydra.main(str(CONFIG_DIR), name, version_base="1.3")(job)()


@contextmanager
def _process_state(argv: list[str], full_error: str) -> Iterator[None]:
    """Hydra takes its arguments, and the wish to be handed its errors, only from the process.

    The job gets the true ones back, because Lightning starts further ranks with them.
    """
    before = sys.argv, os.environ.get(FULL_ERROR, "0")
    sys.argv, os.environ[FULL_ERROR] = argv, full_error
    try:
        yield
    finally:
        sys.argv, os.environ[FULL_ERROR] = before


def _check_overrides(name: str, overrides: list[str]) -> None:
    """Compare each value with its default. A sweep over groups has no one set of defaults."""
    overrides = [item for item in overrides if not item.lstrip("+~").startswith("hydra")]
    groups = [item for item in overrides if _group_folder(item.partition("=")[0]).is_dir()]
    if any("," in group or "(" in group for group in groups):
        return
    defaults = cast(dict[str, Any], OmegaConf.to_container(compose(name, groups)))
    for item in overrides:
        if item not in groups:
            check_override(item, defaults, CONFIG_DIR)


def _group_folder(key: str) -> Path:
    return CONFIG_DIR / (key.lstrip("+~").partition("@")[0] or "?")


def _groups(name: str) -> Iterator[str]:
    """The groups in a command's defaults list, and in those of the commands that it includes."""
    config = yaml.safe_load((CONFIG_DIR / f"{name}.yaml").read_text(encoding="utf-8"))
    for entry in config.get("defaults", []):
        if isinstance(entry, dict):
            yield from (group.split()[-1] for group in entry)
        elif entry != "_self_":
            yield from _groups(entry)


def _help(name: str) -> str:
    settings = (CONFIG_DIR / f"{name}.yaml").read_text(encoding="utf-8")
    lines = [f"usage: dswtorch {name} [key=value ...]", "", describe(name), ""]
    for group in dict.fromkeys(_groups(name)):
        choices = sorted(file.stem for file in _group_folder(group).glob("*.yaml"))
        lines.append(f"  {group}={'|'.join(choices)}")
    lines += ["", "Settings and their defaults:", ""]
    lines += [f"  {line}".rstrip() for line in settings.splitlines()]
    lines += ["", "--cfg job prints every setting; --multirun sweeps over key=a,b,c."]
    return "\n".join(lines)
