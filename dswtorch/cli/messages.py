"""Errors and warnings as a user of the command line should see them: short, with no traceback."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.errors import HydraException, InstantiationException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from dswtorch.errors import InputError, InputWarning
from dswtorch.text import printable

FULL_ERROR = "HYDRA_FULL_ERROR"
_INTERRUPTED = 130


@contextmanager
def plain_errors() -> Iterator[None]:
    """End the process with one message if the block fails, unless HYDRA_FULL_ERROR=1."""
    wants_traceback = os.environ.get(FULL_ERROR) == "1"
    try:
        yield
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(_INTERRUPTED) from None
    except Exception as error:
        if wants_traceback:
            raise
        print(f"error: {printable(_describe(error))}", file=sys.stderr)
        raise SystemExit(1) from error


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each distinct `InputWarning` once, as one line."""
    show_other, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, InputWarning):
            show_other(message, category, *where)
        elif str(message) not in shown:
            shown.add(str(message))
            print("warning:", *printable(str(message)).splitlines(), file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _describe(error: BaseException) -> str:
    match error:
        case InputError():
            return str(error)
        case InstantiationException(__cause__=InputError() | OSError() as cause):
            return _describe(cause)
        case MissingMandatoryValue():
            return f"this command needs {error.full_key}=..."
        case OmegaConfBaseException():
            return f"{error.full_key}: {str(error).splitlines()[0]}"
        case HydraException():
            return " ".join(str(error).partition("Config search path")[0].split())
        case OSError(filename=str() | os.PathLike() as file):
            return f"{file}: {error.strerror}"
        case OSError() | MemoryError():
            return str(error) or "out of memory"
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"{type(error).__name__}: {error} ({frame.filename}:{frame.lineno}; "
        f"{FULL_ERROR}=1 shows the calls that led there)"
    )
