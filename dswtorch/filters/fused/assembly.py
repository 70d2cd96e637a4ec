"""Writes a loop as LLVM code in which every scalar is a vector, one lane a sequence.

The function is `void kernel(i64* table, i64 block)`, and filters the sequences of one block of
lanes. The table holds B and T, then each array's address and its batch and time strides.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from dswtorch.filters.fused.elementary import EXPANSIONS
from dswtorch.filters.fused.expression import Expression, Scalar, in_order
from dswtorch.filters.fused.loops import Loop, Port
from dswtorch.filters.fused.machine import lane_count

_INDEX = ir.IntType(64)
_FUSE = ("contract",)  # allows fused multiply-add, and leaves NaN and the order of sums alone


class _Arithmetic:
    """Emits expressions, each once: inside the loop if it varies with time, otherwise before."""

    def __init__(self, before: ir.IRBuilder, inside: ir.IRBuilder, dtype: np.dtype) -> None:
        self.before, self.inside = before, inside
        self.precision = np.finfo(dtype)
        self.lanes = lane_count(dtype.itemsize)
        self.number = ir.FloatType() if dtype.itemsize == 4 else ir.DoubleType()
        self.vector = ir.VectorType(self.number, self.lanes)
        self.bits = ir.VectorType(ir.IntType(self.precision.bits), self.lanes)
        self.values: dict[Expression, ir.Value] = {}
        self.varying: set[Expression] = set()

    def bind(self, symbol: Expression, value: ir.Value, varies: bool) -> None:
        self.values[symbol] = value
        if varies:
            self.varying.add(symbol)

    def __call__(self, scalar: Scalar) -> ir.Value:
        if not isinstance(scalar, Expression):
            return self.vector([float(scalar)] * self.lanes)
        for node in in_order([scalar], self.values):
            if node in self.values:
                continue
            varies = any(argument in self.varying for argument in node.arguments)
            if node.operation in EXPANSIONS:
                arguments = (
                    a if isinstance(a, Expression) else Expression("copy", a)
                    for a in node.arguments
                )
                value = self(EXPANSIONS[node.operation](*arguments, self.precision))
            else:
                operands = [self.values.get(a) or self(a) for a in node.arguments]  # type: ignore[arg-type]
                value = self._emit(
                    self.inside if varies else self.before, node.operation, *operands
                )
            self.bind(node, value, varies)
        return self.values[scalar]

    def _emit(self, code: ir.IRBuilder, operation: str, first: Any, *others: Any) -> ir.Value:
        mantissa = self.bits([self.precision.nmant] * self.lanes)
        bias = self.bits([self.precision.maxexp - 1] * self.lanes)
        match operation:
            case "copy" | "detach":
                return first
            case "add":
                return code.fadd(first, *others, flags=_FUSE)
            case "multiply":
                return code.fmul(first, *others, flags=_FUSE)
            case "negate":
                return code.fneg(first, flags=_FUSE)
            case "reciprocal":
                return code.fdiv(self(1.0), first)
            case "less":
                return code.fcmp_ordered("<", first, *others)
            case "is_number":
                return code.fcmp_ordered("==", first, first)
            case "both":
                return code.and_(first, *others)
            case "where":
                return code.select(first, *others)
            case "power_of_two":
                exponent = code.add(code.fptosi(first, self.bits), bias)
                return code.bitcast(code.shl(exponent, mantissa), self.vector)
            case "exponent":
                exponent = code.lshr(code.bitcast(first, self.bits), mantissa)
                return code.sitofp(code.sub(exponent, bias), self.vector)
        name = {"sqrt": "sqrt", "absolute": "fabs", "round": "rint"}[operation]
        name = f"llvm.{name}.v{self.lanes}f{self.precision.bits}"
        signature = ir.FunctionType(self.vector, [self.vector])
        function = code.module.globals.get(name) or ir.Function(code.module, signature, name)
        return code.call(function, [first])


class _Memory:
    """Moves a port's scalars between its array and the lanes."""

    def __init__(self, arithmetic: _Arithmetic, table: ir.Value, block: ir.Value) -> None:
        self.arithmetic, self.table, self.block = arithmetic, table, block
        code, lanes = arithmetic.before, arithmetic.lanes
        self.steps = self._entry(1)
        # Spare lanes repeat the last sequence, and so store what is stored there anyway.
        last = code.sub(self._entry(0), _INDEX(1))
        wanted = [code.add(code.mul(block, _INDEX(lanes)), _INDEX(i)) for i in range(lanes)]
        self.sequences = [code.select(code.icmp_signed("<", i, last), i, last) for i in wanted]

    def _entry(self, index: int) -> ir.Value:
        code = self.arithmetic.before
        return code.load(code.gep(self.table, [_INDEX(index)]))

    def _rows(self, array: int, port: Port, code: ir.IRBuilder, time: ir.Value) -> list[ir.Value]:
        """Where this step's row begins: for each lane, or on the tape for all of them."""
        arithmetic, setup = self.arithmetic, self.arithmetic.before
        address, batch_stride, time_stride = (self._entry(2 + 3 * array + i) for i in range(3))
        start = setup.inttoptr(address, arithmetic.number.as_pointer())
        owners = [self.block] if port.layout == "tape" else self.sequences
        offsets = [setup.mul(owner, batch_stride) for owner in owners]
        row = code.gep(start, [code.mul(time, time_stride)])
        return [code.gep(row, [offset]) for offset in offsets]

    def _on_tape(self, code: ir.IRBuilder, row: ir.Value, index: int) -> ir.Value:
        place = code.gep(row, [_INDEX(index * self.arithmetic.lanes)])
        return code.bitcast(place, self.arithmetic.vector.as_pointer())

    def read(self, array: int, port: Port, code: ir.IRBuilder, time: ir.Value) -> None:
        rows = self._rows(array, port, code, time)
        for index, symbol in enumerate(port.scalars):
            if port.layout == "tape":
                value = code.load(self._on_tape(code, rows[0], index), align=4)
            else:
                value = self.arithmetic.vector(ir.Undefined)
                for lane, row in enumerate(rows):
                    number = code.load(code.gep(row, [_INDEX(index)]))
                    value = code.insert_element(value, number, _INDEX(lane))
            self.arithmetic.bind(symbol, value, varies=port.layout != "once")

    def write(self, array: int, port: Port, code: ir.IRBuilder, time: ir.Value) -> None:
        values = [self.arithmetic(scalar) for scalar in port.scalars]
        rows = self._rows(array, port, code, time)
        if port.layout == "tape":
            for index, value in enumerate(values):
                code.store(value, self._on_tape(code, rows[0], index), align=4)
            return
        for lane, row in enumerate(rows):
            for index, value in enumerate(values):
                code.store(
                    code.extract_element(value, _INDEX(lane)), code.gep(row, [_INDEX(index)])
                )


def assemble(loop: Loop, dtype: np.dtype) -> str:
    """The LLVM text of `loop`."""
    module = ir.Module()
    signature = ir.FunctionType(ir.VoidType(), [_INDEX.as_pointer(), _INDEX])
    function = ir.Function(module, signature, "kernel")
    before, inside, after = (ir.IRBuilder(function.append_basic_block()) for _ in range(3))
    arithmetic = _Arithmetic(before, inside, dtype)
    memory = _Memory(arithmetic, *function.args)

    count = inside.phi(_INDEX)
    carried = [inside.phi(arithmetic.vector) for _ in loop.carried]
    for one, value in zip(loop.carried, carried, strict=True):
        arithmetic.bind(one.symbol, value, varies=True)
    next_count = inside.add(count, _INDEX(1))
    time = inside.sub(memory.steps, next_count) if loop.backwards else count

    for array, port in enumerate(loop.reads):
        memory.read(
            array, port, *((before, _INDEX(0)) if port.layout == "once" else (inside, time))
        )
    for one, value in zip(loop.carried, carried, strict=True):
        value.add_incoming(arithmetic(one.first), before.block)
        value.add_incoming(arithmetic(one.next), inside.block)
    for array, port in enumerate(loop.writes, len(loop.reads)):
        memory.write(
            array, port, *((after, _INDEX(0)) if port.layout == "once" else (inside, time))
        )

    count.add_incoming(_INDEX(0), before.block)
    count.add_incoming(next_count, inside.block)
    before.branch(inside.block)
    inside.cbranch(inside.icmp_signed("<", next_count, memory.steps), inside.block, after.block)
    after.ret_void()
    return str(module)
