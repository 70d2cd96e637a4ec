"""Writes a loop as the source of a Triton kernel, in which each thread filters one sequence.

Its arguments are the batch size, the length and the rows of the sets, the tape, and then each
array with its batch and time strides. None of them is a constant, so no size compiles it anew.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dswtorch.filters.kernels.elementary import EXPANSIONS, expand
from dswtorch.filters.kernels.loops import Loop
from dswtorch.filters.kernels.schedule import ACCUMULATING, Stage, Store, schedule
from dswtorch.filters.tracing.expression import (
    CONDITION,
    FIXED,
    ROW,
    STEP,
    Expression,
    Scalar,
    in_order,
)

BLOCK = 32  # one warp: a scan is short of parallel work, so it spreads as thinly as it can
_TEMPLATES = {
    "copy": "{0}",
    "detach": "{0}",
    "add": "{0} + {1}",
    "multiply": "{0} * {1}",
    "negate": "-{0}",
    "absolute": "tl.abs({0})",
    "floor": "tl.floor({0})",
    "less": "{0} < {1}",
    "at_most": "{0} <= {1}",
    "equal": "{0} == {1}",
    "both": "{0} & {1}",
    "not": "{0} == 0",
    "where": "tl.where({0}, {1}, {2})",
    # Adding 2^mantissa leaves no bit for a fraction.
    "round": "tl.where(tl.abs({0}) < {big}, tl.where({0} < 0, ({0} - {big}) + {big}, "
    "({0} + {big}) - {big}), {0})",
    "power_of_two": "(({0}.to(tl.int{bits}) + {bias}) << {mantissa})"
    ".to(tl.float{bits}, bitcast=True)",
    "exponent": "(({0}.to(tl.int{bits}, bitcast=True) >> {mantissa}) - {bias}).to(tl.float{bits})",
}
# In float32, Triton's plain quotient and root are approximations.
_ROUNDED = {
    32: {"divide": "tl.div_rn({0}, {1})", "sqrt": "tl.sqrt_rn({0})"},
    64: {"divide": "{0} / {1}", "sqrt": "tl.sqrt({0})"},
}


def tape_bits(loop: Loop) -> int:
    return max((symbol.bits for symbol in loop.tape), default=32)


def parameters(loop: Loop) -> dict[str, str]:
    """The kernel's parameters, with Triton's names of their types."""
    found = {"batch": "i64", "steps": "i64", "rows": "i64", "tape": f"*fp{tape_bits(loop)}"}
    for array, port in enumerate(loop.reads + loop.writes):
        found[f"array{array}"] = f"*fp{port.bits}"
        found |= {f"batch_stride{array}": "i64", f"time_stride{array}": "i64"}
    return found


class _Writer:
    def __init__(self, loop: Loop) -> None:
        self.loop, self.ports = loop, loop.reads + loop.writes
        self.lines: list[str] = []
        self.constants: dict[tuple[str, int], str] = {}
        self.names = {one.symbol: f"carry{place}" for place, one in enumerate(loop.carried)}
        self.sources = {
            symbol: self._place(array, index)
            for array, port in enumerate(loop.reads)
            for index, symbol in enumerate(port.scalars)
        }
        if loop.backwards:
            self.sources |= {symbol: self._place("tape", i) for i, symbol in enumerate(loop.tape)}
        self.indent = "    "

    def _place(self, array: int | str, index: int) -> str:
        if isinstance(array, str):
            return f"taped + {index} * padded"
        return f"{'start' if self.ports[array].level == FIXED else 'here'}{array} + {index}"

    def line(self, text: str) -> None:
        self.lines.append(self.indent + text)

    def _named(self, text: str) -> str:
        name = f"v{len(self.lines)}"
        self.line(f"{name} = {text}")
        return name

    def _access(self, address: str, statement: str) -> None:
        """A load or store, in a loop of one round, which LLVM removes.

        For each pointer that is not a loop's variable, Triton searches the whole kernel for
        accesses to coalesce. That takes minutes for a filter, and can find nothing.
        """
        pointer, done = self._named(address), self._named("0")
        self.line(f"while {done} < 1:")
        for text in (statement.format(pointer), f"{pointer} += 1", f"{done} += 1"):
            self.line(f"    {text}")

    @contextmanager
    def counting(self, counter: str, stop: str) -> Iterator[None]:
        """What is computed within is forgotten after it, and computed again if need be."""
        self.line(f"{counter} = {stop} * 0")
        self.line(f"while {counter} < {stop}:")
        outside, self.indent = dict(self.names), self.indent + "    "
        yield
        self.line(f"{counter} += 1")
        self.names, self.indent = outside, self.indent[:-4]

    def value(self, scalar: Scalar, bits: int) -> str:
        if not isinstance(scalar, Expression):
            with np.errstate(over="ignore"):
                number = float(np.float32(scalar) if bits == 32 else scalar)
            text = repr(number) if math.isfinite(number) else f'float("{number}")'
            return self.constants.setdefault((text, bits), f"c{len(self.constants)}")
        for node in in_order([scalar], self.names.__contains__):
            if node not in self.names:
                self.names[node] = self._computed(node)
        name = self.names[scalar]
        return name if scalar.bits == bits else self._named(f"{name}.to(tl.float{bits})")

    def _computed(self, node: Expression) -> str:
        operation, arguments, bits = node.operation, node.arguments, node.bits
        if operation == "symbol":
            narrowing = ".to(tl.float32)" if bits == 32 < tape_bits(self.loop) else ""
            name = self._named(self.value(0.0, bits))
            self._access(self.sources[node], f"{name} = tl.load({{}}){narrowing}")
            return name
        if operation in EXPANSIONS:
            return self.value(expand(node), bits)
        if operation == "reciprocal":
            operation, arguments = "divide", (1.0, *arguments)
        widths = [getattr(argument, "bits", 0) for argument in arguments]
        bits = max(widths) if bits == CONDITION else bits
        operands = [
            self.value(argument, CONDITION if width == CONDITION else bits)
            for argument, width in zip(arguments, widths, strict=True)
        ]
        mantissa, bias = (23, 127) if bits == 32 else (52, 1023)
        big = self.value(2.0**mantissa, bits) if operation == "round" else ""
        template = _TEMPLATES.get(operation) or _ROUNDED[bits][operation]
        text = template.format(*operands, bits=bits, mantissa=mantissa, bias=bias, big=big)
        return self._named(text)

    def zero(self, operation: str, stages: list[Stage]) -> None:
        for node in (action for stage in stages for action in stage.actions):
            if isinstance(node, Expression) and node.operation == operation:
                self.names[node] = self._named(self.value(0.0, node.bits))

    def point(self, level: int) -> None:
        for array, port in enumerate(self.ports):
            if port.level == level:
                row = f" + row * {len(port.scalars)}" if level == ROW else ""
                self.line(f"here{array} = start{array} + time * time_stride{array}{row}")

    def run(self, stage: Stage) -> None:
        for action in stage.actions:
            if isinstance(action, Store):
                self._store(action)
            elif action.operation in ACCUMULATING:
                self.line(f"{self.names[action]} += {self.value(action.arguments[0], action.bits)}")
            elif stage.level != ROW:
                self.value(action, action.bits)

    def _store(self, store: Store) -> None:
        value = self.value(store.value, store.bits)
        if store.target in ("first", "next"):
            self.line(f"{'carry' if store.target == 'first' else 'next'}{store.place} = {value}")
        else:
            self._access(self._place(store.target, store.place), f"tl.store({{}}, {value})")


def source(loop: Loop) -> str:
    """The function `kernel`, in terms of `triton.language` as `tl`."""
    writer, stages = _Writer(loop), schedule(loop)
    writer.line(f"lane = tl.program_id(0).to(tl.int64) * {BLOCK} + tl.arange(0, {BLOCK})")
    writer.line(f"padded = tl.num_programs(0).to(tl.int64) * {BLOCK}")
    # Spare threads repeat the last sequence, and so store what is stored there anyway.
    writer.line("sequence = tl.minimum(lane, batch - 1)")
    for array in range(len(writer.ports)):
        writer.line(f"start{array} = array{array} + sequence * batch_stride{array}")
    writer.run(stages[0])
    writer.zero("total", stages)
    with writer.counting("count", "steps"):
        writer.line("time = steps - 1 - count" if loop.backwards else "time = count")
        writer.line(f"taped = tape + time * {len(loop.tape)} * padded + lane")
        writer.point(STEP)
        for stage in stages[1:-1]:
            if stage.level != ROW:
                writer.run(stage)
                continue
            writer.zero("sum", [stage])
            with writer.counting("row", "rows"):
                writer.point(ROW)
                writer.run(stage)
        for place in range(len(loop.carried)):
            writer.line(f"carry{place} = next{place}")
    writer.run(stages[-1])

    typed = (
        name if kind[0] == "*" else f"{name}: tl.int64" for name, kind in parameters(loop).items()
    )
    constants = [
        f"    {name} = tl.full(({BLOCK},), {text}, tl.float{bits})"
        for (text, bits), name in writer.constants.items()
    ]
    return "\n".join([f"def kernel({', '.join(typed)}):", *constants, *writer.lines, ""])
