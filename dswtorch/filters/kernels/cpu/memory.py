"""Where a CPU kernel keeps its vectors: a worker's scratch memory, and the tape."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from dswtorch.filters.kernels.loops import Loop
from dswtorch.filters.kernels.schedule import ACCUMULATING, Stage, Store, needs
from dswtorch.filters.tracing.expression import FINAL, FIXED, ROW, STEP, Expression

_STAGED_BYTES = 131_072  # within the second-level cache, in runs long enough to be prefetched
_LONGEST_CHUNK = 128


class Place(NamedTuple):
    """So many bytes into "scratch", this step's "tape", this "row", or an array's staged part."""

    region: str | int
    offset: int


class Memory:
    """Scratch holds `size` bytes, and then `size_per_row` for each row of the sets.

    Arrays are staged there `chunk` steps at a time. A value gets a place only if it is needed
    beyond the one of the `pieces` that computes it, and gives it up after its last use.
    """

    def __init__(self, loop: Loop, pieces: Sequence[Sequence[Stage]], lanes: int) -> None:
        self.lanes, self.ports = lanes, loop.reads + loop.writes
        self.size = self.size_per_row = self.row_size = self.tape_size = 0
        self.places: dict[Expression, Place] = {}
        self.widths = [len(port.scalars) * self._bytes(port.bits) for port in self.ports]
        stepwise = [w for w, p in zip(self.widths, self.ports, strict=True) if p.level == STEP]
        chunk = min(max(_STAGED_BYTES // max(sum(stepwise), 1) // 4 * 4, 4), _LONGEST_CHUNK)
        self.chunk = 1 if any(port.level == ROW for port in self.ports) else chunk

        self.carry = [self._take(one.symbol.bits) for one in loop.carried]
        self.carry_size = self.size
        self.size *= 2  # the next carry follows
        self.places.update(zip((one.symbol for one in loop.carried), self.carry, strict=True))
        self.tape = []
        for symbol in loop.tape:
            self.tape.append(Place("tape", self.tape_size))
            self.tape_size += self._bytes(symbol.bits)
        if loop.backwards:
            self.places.update(zip(loop.tape, self.tape, strict=True))
        self.starts = [self._stage(array) for array in range(len(self.ports))]
        for array, port in enumerate(loop.reads):
            self.places.update((s, self._in_array(array, i)) for i, s in enumerate(port.scalars))
        self._keep_shared(pieces)
        self.rows_start = self.size_per_row
        self.size_per_row += self.row_size

    def _bytes(self, bits: int) -> int:
        return self.lanes * max(bits, 32) // 8

    def _take(self, bits: int, per_row: bool = False) -> Place:
        if per_row:
            self.row_size += self._bytes(bits)
            return Place("row", self.row_size - self._bytes(bits))
        self.size += self._bytes(bits)
        return Place("scratch", self.size - self._bytes(bits))

    def _stage(self, array: int) -> int:
        level, width = self.ports[array].level, self.widths[array]
        if level == ROW:
            self.size_per_row += width
            return self.size_per_row - width
        start = self.size
        self.size += width * (1 if level == FIXED else self.chunk)
        return start

    def _in_array(self, array: int, index: int) -> Place:
        offset = index * self._bytes(self.ports[array].bits)
        if self.ports[array].level == FIXED:
            return Place("scratch", self.starts[array] + offset)
        return Place(array, offset)

    def destination(self, store: Store) -> Place:
        if isinstance(store.target, int):
            return self._in_array(store.target, store.place)
        if store.target == "tape":
            return self.tape[store.place]
        later = self.carry_size if store.target == "next" else 0
        return Place("scratch", self.carry[store.place].offset + later)

    def _keep_shared(self, pieces: Sequence[Sequence[Stage]]) -> None:
        flat = [piece for stage in pieces for piece in stage]
        last_use: dict[object, int] = {}
        number = 0
        for stage in pieces:
            end = number + len(stage) - 1
            for piece in stage:
                for value in (value for action in piece.actions for value in needs(action)):
                    # What a loop over rows takes from outside must outlast every row.
                    outside = piece.level == ROW and getattr(value, "level", ROW) != ROW
                    last_use[value] = end if outside else number
                number += 1

        free: dict[tuple[int, bool], list[Place]] = defaultdict(list)
        expiring = defaultdict(list)
        for number, piece in enumerate(flat):
            for node in piece.actions:
                if isinstance(node, Store):
                    continue
                if node.operation in ACCUMULATING:
                    self.places[node] = self._take(node.bits)
                elif last_use[node] > number:
                    kind = max(node.bits, 32), node.level == ROW
                    lasting = node.level in (FIXED, FINAL)
                    self.places[node] = free[kind].pop() if free[kind] else self._take(*kind)
                    if not lasting:
                        expiring[last_use[node]].append((kind, self.places[node]))
            for kind, place in expiring.pop(number, ()):
                free[kind].append(place)
