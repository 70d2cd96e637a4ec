"""LLVM functions that turn a block of sequences into vectors, one lane each, and back.

Each takes the vectors, the array at the first sequence and step, its batch and time strides in
bytes, the last lane in use, and how many steps of how many numbers to move. Spare lanes repeat
the last sequence, and so store what is stored there anyway.
"""

from functools import cache

from dswtorch.filters.kernels.cpu.instructions import NUMBER, Function

MOVER_PARAMETERS = (
    "ptr noalias %staged, ptr noalias %array, "
    "i64 %batch_stride, i64 %time_stride, i64 %last, i64 %steps, i64 %width"
)


def mover_name(inwards: bool, bits: int) -> str:
    return f"@{'gather' if inwards else 'scatter'}{bits}"


def _shuffle(code: Function, kind: str, first: str, second: str, places: list[int]) -> str:
    mask = f"<{len(places)} x i32> <{', '.join(f'i32 {place}' for place in places)}>"
    return code(f"shufflevector {kind} {first}, {kind} {second}, {mask}")


def _transposed(code: Function, vectors: list[str], kind: str, lanes: int) -> list[str]:
    """Transposes each square of 16 bytes a side, which is what x86 and ARM shuffle cheaply."""
    side, half = len(vectors), len(vectors) // 2
    for _ in range(side.bit_length() - 1):
        masks = [
            [i - i % side + part + i % side // 2 + i % 2 * lanes for i in range(lanes)]
            for part in (0, half)
        ]
        pairs = zip(vectors[:half], vectors[half:], strict=True)
        vectors = [_shuffle(code, kind, *pair, mask) for pair in pairs for mask in masks]
    return vectors


def _joined(code: Function, parts: list[str], size: int, number: str) -> str:
    while len(parts) > 1:
        kind, size = f"<{size} x {number}>", 2 * size
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffle(code, kind, *pair, list(range(size))) for pair in pairs]
    return parts[0]


def _move_tile(code: Function, inwards: bool, bits: int, staged: str, rows: list[str]) -> None:
    """16 bytes of each of `rows`."""
    lanes, side, number = len(rows), 128 // bits, NUMBER[bits]
    kind, short = f"<{lanes} x {number}>", f"<{side} x {number}>"
    places = [code.moved(staged, i * lanes * bits // 8) for i in range(side)]
    if inwards:
        parts = [code(f"load {short}, ptr {row}, align 4") for row in rows]
        vectors = [_joined(code, parts[i::side], side, number) for i in range(side)]
        for vector, place in zip(_transposed(code, vectors, kind, lanes), places, strict=True):
            code.do(f"store {kind} {vector}, ptr {place}, align 16")
        return
    vectors = [code(f"load {kind}, ptr {place}, align 16") for place in places]
    vectors = _transposed(code, vectors, kind, lanes)
    for lane, row in enumerate(rows):
        first = lane - lane % side
        part = _shuffle(code, kind, vectors[lane % side], "poison", [*range(first, first + side)])
        code.do(f"store {short} {part}, ptr {row}, align 4")


def _move_one(code: Function, inwards: bool, bits: int, staged: str, rows: list[str]) -> None:
    number, kind = NUMBER[bits], f"<{len(rows)} x {NUMBER[bits]}>"
    vector = "poison" if inwards else code(f"load {kind}, ptr {staged}, align 16")
    for lane, row in enumerate(rows):
        if inwards:
            value = code(f"load {number}, ptr {row}")
            vector = code(f"insertelement {kind} {vector}, {number} {value}, i32 {lane}")
        else:
            value = code(f"extractelement {kind} {vector}, i32 {lane}")
            code.do(f"store {number} {value}, ptr {row}")
    if inwards:
        code.do(f"store {kind} {vector}, ptr {staged}, align 16")


@cache
def mover(inwards: bool, bits: int, lanes: int) -> str:
    """The text of the function that gathers, or scatters, numbers of so many `bits`."""
    code = Function(f"void {mover_name(inwards, bits)}({MOVER_PARAMETERS})")
    size, side = bits // 8, 128 // bits
    starts = [
        code.moved("%array", code.index("min", lane, "%last"), "%batch_stride")
        for lane in range(lanes)
    ]
    # Steps that lie back to back move as one.
    dense = code(f"icmp eq i64 %time_stride, {code.index('mul', '%width', size)}")
    runs = code(f"select i1 {dense}, i64 1, i64 %steps")
    length = code(f"select i1 {dense}, i64 {code.index('mul', '%width', '%steps')}, i64 %width")
    tiled = code.index("and", length, -side)
    with code.loop(0, runs) as run:
        staged = code.moved("%staged", code.index("mul", run, length), lanes * size)
        start = code.index("mul", run, "%time_stride")
        for move, span in ((_move_tile, (0, tiled, side)), (_move_one, (tiled, length, 1))):
            with code.loop(*span) as place:
                offset = code.index("add", start, code.index("mul", place, size))
                rows = [code.moved(first, offset) for first in starts]
                move(code, inwards, bits, code.moved(staged, place, lanes * size), rows)
    return code.text()
