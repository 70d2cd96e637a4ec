"""Writes a loop as LLVM code in which every scalar is a vector, one lane a sequence.

The function is a `threads.Work`, and runs those workers' share of the blocks of lanes. The table
holds the `HEADER`, then each array's address and batch and time strides in bytes. The arithmetic
is cut into short functions, as LLVM's time grows faster than their length.
"""

from typing import NamedTuple

from dswtorch.filters.kernels.cpu.instructions import Arithmetic, Function, declarations
from dswtorch.filters.kernels.cpu.memory import Memory, Place
from dswtorch.filters.kernels.cpu.staging import MOVER_PARAMETERS, mover, mover_name
from dswtorch.filters.kernels.elementary import EXPANSIONS
from dswtorch.filters.kernels.loops import Loop
from dswtorch.filters.kernels.schedule import ACCUMULATING, Stage, Store, needs, schedule
from dswtorch.filters.tracing.expression import FIXED, ROW, STEP, Expression

HEADER = ("batch", "steps", "rows", "workers", "scratch", "scratch_size", "tape")
_PIECE = 900  # instructions
_PARAMETERS = "ptr %scratch, ptr %tape, i64 %step, i64 %row, i64 %rows"


class Assembled(NamedTuple):
    """A kernel's text, those of the movers it calls, and its bytes of scratch and of tape."""

    text: str
    movers: list[str]
    scratch: int
    scratch_per_row: int
    tape: int


def _cut(stage: Stage) -> list[Stage]:
    pieces, weight = [], _PIECE
    for action in stage.actions:
        if weight >= _PIECE:
            pieces.append(Stage(stage.level, []))
            weight = 0
        pieces[-1].actions.append(action)
        weight += 20 if getattr(action, "operation", None) in EXPANSIONS else 1
    return pieces


def _staged(code: Function, memory: Memory, array: int, scratch: str, rows: str) -> str:
    """Where the staged part of `array` begins."""
    if memory.ports[array].level != ROW:
        return code.moved(scratch, memory.starts[array])
    return code.moved(code.moved(scratch, memory.size), rows, memory.starts[array])


def _piece(name: str, piece: Stage, memory: Memory) -> str:
    code = Function(f"internal void {name}({_PARAMETERS})")
    regions: dict[str | int, str] = {"scratch": "%scratch", "tape": "%tape"}

    def pointer(place: Place) -> str:
        region = place.region
        if region == "row" and region not in regions:
            start = code.moved(code.moved("%scratch", memory.size), "%rows", memory.rows_start)
            regions[region] = code.moved(start, "%row", memory.row_size)
        elif isinstance(region, int) and region not in regions:
            start = _staged(code, memory, region, "%scratch", "%rows")
            counter = "%row" if memory.ports[region].level == ROW else "%step"
            regions[region] = code.moved(start, counter, memory.widths[region])
        return code.moved(regions[region], place.offset)

    arithmetic = Arithmetic(code, memory.lanes, lambda node: pointer(memory.places[node]))
    for action in piece.actions:
        if isinstance(action, Store):
            value = arithmetic.value(action.value, action.bits)
            arithmetic.store(value, pointer(memory.destination(action)), action.bits)
        elif action.operation in ACCUMULATING:
            arithmetic.accumulate(action)
        else:
            value = arithmetic.compute(action)
            if action in memory.places:
                arithmetic.store(value, pointer(memory.places[action]), action.bits)
    return code.text()


class _Driver:
    """Writes the kernel itself: the loops, which stage the arrays and call the pieces."""

    def __init__(self, loop: Loop, lanes: int) -> None:
        self.loop, self.stages = loop, schedule(loop)
        self.pieces = [_cut(stage) for stage in self.stages]
        self.memory = Memory(loop, self.pieces, lanes)
        self.needed = {v for stage in self.stages for a in stage.actions for v in needs(a)}
        self.functions: dict[str, str] = {}
        self.movers: dict[str, str] = {}
        code = self.code = Function("void @kernel(i64 %worker, i64 %stop, ptr %table)")
        given = self.given = {name: self._entry(place) for place, name in enumerate(HEADER)}
        self.scratch = code.moved(self._pointer(given["scratch"]), "%worker", given["scratch_size"])

        blocks = code.index("sdiv", code.index("add", given["batch"], lanes - 1), lanes)
        first, stop = (
            code.index("sdiv", code.index("mul", blocks, worker), given["workers"])
            for worker in ("%worker", "%stop")
        )
        with code.loop(first, stop) as self.block:
            self._block()

    def _entry(self, place: int) -> str:
        return self.code(f"load i64, ptr {self.code.moved('%table', 8 * place)}")

    def _pointer(self, address: str) -> str:
        return self.code(f"inttoptr i64 {address} to ptr")

    def _in_turn(self, count: str, total: str) -> str:
        index = self.code.index
        return index("sub", index("sub", total, 1), count) if self.loop.backwards else count

    def _block(self) -> None:
        code, steps, chunk = self.code, self.given["steps"], self.memory.chunk
        self._move(True, (FIXED,), 0, 1)
        self._zero("total", self.stages)
        self._run(0)
        chunks = code.index("sdiv", code.index("add", steps, chunk - 1), chunk)
        with code.loop(0, chunks) as count:
            start = code.index("mul", self._in_turn(count, chunks), chunk)
            length = code.index("min", chunk, code.index("sub", steps, start))
            self._move(True, (STEP, ROW), start, length)
            with code.loop(0, length) as count:
                self._step(start, self._in_turn(count, length))
            self._move(False, (STEP, ROW), start, length)
        self._run(len(self.stages) - 1)
        self._move(False, (FIXED,), 0, 1)

    def _step(self, start: str, step: str) -> None:
        code, memory = self.code, self.memory
        earlier = code.index("add", code.index("mul", self.block, self.given["steps"]), start)
        tape = self._pointer(self.given["tape"])
        tape = code.moved(tape, code.index("add", earlier, step), memory.tape_size)
        for number, stage in enumerate(self.stages[1:-1], 1):
            if stage.level != ROW:
                self._run(number, tape, step)
                continue
            self._zero("sum", [stage])
            with code.loop(0, self.given["rows"]) as row:
                self._run(number, tape, step, row)
        arithmetic = Arithmetic(code, memory.lanes, str)
        for one, place in zip(self.loop.carried, memory.carry, strict=True):
            source = code.moved(self.scratch, place.offset + memory.carry_size)
            value = arithmetic.load(source, one.symbol.bits)
            arithmetic.store(value, code.moved(self.scratch, place.offset), one.symbol.bits)

    def _zero(self, operation: str, stages: list[Stage]) -> None:
        arithmetic = Arithmetic(self.code, self.memory.lanes, str)
        for node in (action for stage in stages for action in stage.actions):
            if isinstance(node, Expression) and node.operation == operation:
                place = self.code.moved(self.scratch, self.memory.places[node].offset)
                arithmetic.store("zeroinitializer", place, node.bits)

    def _run(self, stage: int, tape: str = "null", step: str = "0", row: str = "0") -> None:
        for number, piece in enumerate(self.pieces[stage]):
            name = f"@stage{stage}.{number}"
            self.functions[name] = _piece(name, piece, self.memory)
            pointers = f"ptr {self.scratch}, ptr {tape}"
            counters = f"i64 {step}, i64 {row}, i64 {self.given['rows']}"
            self.code.do(f"call void {name}({pointers}, {counters})")

    def _move(
        self, inwards: bool, levels: tuple[int, ...], start: str | int, steps: str | int
    ) -> None:
        code, memory, rows = self.code, self.memory, self.given["rows"]
        first = code.index("mul", self.block, memory.lanes)
        last = code.index("sub", code.index("sub", self.given["batch"], first), 1)
        for array, port in enumerate(memory.ports):
            if port.level not in levels or inwards != (array < len(self.loop.reads)):
                continue
            if not port.scalars or (inwards and self.needed.isdisjoint(port.scalars)):
                continue
            address, *strides = (self._entry(len(HEADER) + 3 * array + i) for i in range(3))
            origin = code.moved(self._pointer(address), first, strides[0])
            origin = code.moved(origin, start, strides[1])
            width = code.index("mul", len(port.scalars), rows if port.level == ROW else 1)
            staged = _staged(code, memory, array, self.scratch, rows)
            name = mover_name(inwards, port.bits)
            self.functions[name] = f"declare void {name}({MOVER_PARAMETERS})"
            self.movers[name] = mover(inwards, port.bits, memory.lanes)
            numbers = ", ".join(f"i64 {number}" for number in (*strides, last, steps, width))
            code.do(f"call void {name}(ptr {staged}, ptr {origin}, {numbers})")


def assemble(loop: Loop, lanes: int) -> Assembled:
    """`loop` for blocks of `lanes` sequences."""
    driver = _Driver(loop, lanes)
    text = "\n".join([*declarations(lanes), *driver.functions.values(), driver.code.text()])
    memory, movers = driver.memory, list(driver.movers.values())
    return Assembled(text, movers, memory.size, memory.size_per_row, memory.tape_size)
