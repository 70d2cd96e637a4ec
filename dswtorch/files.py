"""Writing files so that a crash leaves the old content or the new, never a part."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dswtorch.errors import InputError


def refuse_existing(path: str | Path, overwrite: bool = False) -> None:
    """Stop before any work is done if it would replace `path` without consent."""
    if Path(path).is_dir():
        raise InputError(f"{path}: is a folder; name a file")
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path}: already exists; choose another name or pass overwrite=true")


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a hidden sibling of `path` to write, which takes its place if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    # The suffix stays last, because writers choose their format by it.
    draft = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
