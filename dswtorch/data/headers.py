"""Column names: their one spelling, and finding them beneath a title."""

import re
import unicodedata
from collections.abc import Sequence

from dswtorch.errors import InputError

_SECONDS = re.compile(r"time_?[(\[]?(s|sec|secs|seconds)[)\]]?")
_ANGLE_UNIT = re.compile(r"_?[(\[](deg|rad|°)[a-z]*[)\]]$")


def column_name(cell: str) -> str:
    """The name that a header cell stands for: ` Audio . SNR dB` is `audio.snr_db`."""
    name = unicodedata.normalize("NFKC", cell).lower()
    name = "".join(letter for letter in name if unicodedata.category(letter) != "Cf")
    name = ".".join("_".join(part.split()) for part in name.strip().strip("#\"'").split("."))
    name = _ANGLE_UNIT.sub(lambda unit: "_rad" if unit[1] == "rad" else "_deg", name)
    return "time" if _SECONDS.fullmatch(name) else name


def header_score(cells: Sequence[str], key: str) -> int:
    """How much a row looks like the header, which holds `key`: its number of names, or 0.

    A title may mention the key too, but the header is the wider of the two.
    """
    if not any(key in cell.lower() and column_name(cell) == key for cell in cells):
        return 0
    return sum(bool(cell.strip()) for cell in cells)


def column_names(source: object, row: int, cells: Sequence[str]) -> list[str]:
    """The names in a header row. An unnamed column, such as an index, gets ""."""
    names = [column_name(cell) for cell in cells]
    seen: dict[str, int] = {}
    for number, name in enumerate(names, start=1):
        # pandas saves a second column "a.b" as "a.b.1".
        original = name.removesuffix(".1")
        if name and original in seen:
            raise InputError(
                f"{source}, row {row}: columns {seen[original]} and {number} are both "
                f"'{original}'; remove or rename one"
            )
        seen[name] = number
    return names


def no_header(source: object, key: str, first_row: str) -> InputError:
    return InputError(
        f"{source}: no header row with a column '{key}'; the file begins {first_row[:80]!r}"
    )
