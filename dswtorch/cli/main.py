"""The `dswtorch` program: each `conf/<name>.yaml` is a command, run by `cli/<name>.py`."""

import argparse
import ast
import gc
import importlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import dswtorch
from dswtorch.settings import CONFIG_DIR

_PACKAGE = Path(dswtorch.__file__).parent


def describe(name: str) -> str:
    """A command's docstring, read without the slow import of all that it uses."""
    source = (_PACKAGE / "cli" / f"{name}.py").read_text(encoding="utf-8")
    return ast.get_docstring(ast.parse(source)) or ""


@contextmanager
def importing() -> Iterator[None]:
    """Large libraries make a million objects that never die, which the collector need not visit."""
    enabled, before = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > before:
            gc.freeze()
        if enabled:
            gc.enable()


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser(
        prog="dswtorch",
        description=dswtorch.__doc__.partition("\n")[0],
        epilog="Commands take key=value settings: see dswtorch COMMAND --help.",
    )
    parser.add_argument("--version", action="version", version=f"dswtorch {dswtorch.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name in sorted(file.stem for file in CONFIG_DIR.glob("*.yaml")):
        if (_PACKAGE / "cli" / f"{name}.py").is_file():
            commands.add_parser(name, help=describe(name).partition("\n")[0].replace("%", "%%"))
    chosen = parser.parse_args(arguments[:1]).command
    if chosen is None:
        parser.print_help()
        raise SystemExit(2)
    with importing():
        module = importlib.import_module(f"dswtorch.cli.{chosen}")
    module.main(arguments[1:])
