"""How large an input may be. Anything beyond is refused before it can exhaust the machine."""

from dswtorch.errors import InputError

MAX_BYTES = 2 * 2**30
MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 100_000_000
MAX_PADDED_CELLS = 200_000_000
MAX_STREAMS = 64
MAX_TITLE_ROWS = 100
MAX_MAGNITUDE = 1e15  # its square still fits float32


def check_limit(source: object, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{source}: has more than {limit:,} {what}, which is the limit")


def check_shape(source: object, rows: int, columns: int) -> None:
    check_limit(source, rows, MAX_ROWS, "rows")
    check_limit(source, columns, MAX_COLUMNS, "columns")
    check_limit(source, rows * columns, MAX_CELLS, "cells")
