"""Text files in the encodings that editors and spreadsheets write."""

import codecs
from pathlib import Path
from typing import TextIO

from dswtorch.data.limits import MAX_BYTES, check_limit
from dswtorch.errors import InputError

# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BLOCK = 2**20


def check_file(path: str | Path, max_bytes: int = MAX_BYTES) -> Path:
    """Return `path` if it names a file that has some content, and not too much."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file")
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty")
    check_limit(path, path.stat().st_size, max_bytes, "bytes")
    return path


def read_text(path: str | Path, max_bytes: int = MAX_BYTES) -> str:
    """The content of a text file in any usual encoding, with its lines ended by "\\n"."""
    with open_text(check_file(path, max_bytes)) as file:
        return file.read()


def open_text(path: Path) -> TextIO:
    """Open a file in an encoding that is known to decode all of it."""
    for encoding in _likely_encodings(path):
        if _is_text(path, encoding):
            return path.open(encoding=encoding)
    raise InputError(f"{path}: is not a text file, or is damaged")


def _likely_encodings(path: Path) -> list[str]:
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return [encoding]
    # Without a mark, UTF-16 shows in the zero byte beside every Latin letter and digit.
    if head.count(0) > len(head) / 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    # Code pages agree on digits and punctuation: a wrong guess can only garble accents in names.
    return ["utf-8", "cp1252", "latin-1"]


def _is_text(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding, newline="") as file:
            return not any("\0" in block for block in iter(lambda: file.read(_BLOCK), ""))
    except UnicodeError:
        return False
