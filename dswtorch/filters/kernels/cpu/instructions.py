"""Writes LLVM text: loops, and arithmetic on vectors in which each lane is a sequence."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from dswtorch.filters.kernels.elementary import EXPANSIONS, expand
from dswtorch.filters.tracing.expression import CONDITION, Expression, Scalar

NUMBER = {CONDITION: "i1", 32: "float", 64: "double"}
# "contract" allows fused multiply-add, and leaves NaN and the order of sums alone.
_BINARY = {
    "add": "fadd contract",
    "multiply": "fmul contract",
    "divide": "fdiv",
    "both": "and",
    "less": "fcmp olt",
    "at_most": "fcmp ole",
    "equal": "fcmp oeq",
}
_INTRINSICS = {"sqrt": "sqrt", "absolute": "fabs", "round": "rint", "floor": "floor"}


def declarations(lanes: int) -> list[str]:
    """What a module of this arithmetic must declare."""
    return [
        f"declare {vector} @llvm.{name}.v{lanes}f{bits}({vector})"
        for bits, vector in ((bits, f"<{lanes} x {NUMBER[bits]}>") for bits in (32, 64))
        for name in _INTRINSICS.values()
    ]


class Function:
    """The text of one function. Called with an instruction, it gives the name of the result."""

    def __init__(self, signature: str) -> None:
        self._lines = [f"define {signature} nounwind noinline {{", "entry:"]
        self._block = "entry"

    def __call__(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def index(self, operation: str, first: str | int, second: str | int) -> str:
        """Arithmetic on 64-bit whole numbers."""
        if operation == "min":
            smaller = self(f"icmp slt i64 {first}, {second}")
            return self(f"select i1 {smaller}, i64 {first}, i64 {second}")
        return self(f"{operation} i64 {first}, {second}")

    def moved(self, pointer: str, count: str | int, stride: str | int = 1) -> str:
        """`pointer` plus `count` times `stride` bytes."""
        offset = count if stride == 1 else self.index("mul", count, stride)
        return self(f"getelementptr i8, ptr {pointer}, i64 {offset}") if offset else pointer

    @contextmanager
    def loop(self, start: str | int, stop: str | int, step: int = 1) -> Iterator[str]:
        label = f"loop{len(self._lines)}"
        self.do(f"br label %{label}\n{label}:")
        count = self(f"phi i64 [{start}, %{self._block}], [%{label}.next, %{label}.again]")
        more = self(f"icmp slt i64 {count}, {stop}")
        self.do(f"br i1 {more}, label %{label}.body, label %{label}.done\n{label}.body:")
        self._block = f"{label}.body"
        yield count
        self.do(f"br label %{label}.again\n{label}.again:\n%{label}.next = add i64 {count}, {step}")
        self.do(f"br label %{label}\n{label}.done:")
        self._block = f"{label}.done"

    def text(self) -> str:
        return "\n".join([*self._lines, "ret void", "}"])


class Arithmetic:
    """Emits expressions into `code`, each once. `address` says where the others are kept."""

    def __init__(self, code: Function, lanes: int, address: Callable[[Expression], str]) -> None:
        self.code, self.lanes, self.address = code, lanes, address
        self.types = {bits: f"<{lanes} x {number}>" for bits, number in NUMBER.items()}
        self.alignment = min(16, 4 * lanes)
        self.values: dict[Expression, str] = {}

    def value(self, scalar: Scalar, bits: int) -> str:
        """The name of `scalar`, converted to so many `bits`."""
        if not isinstance(scalar, Expression):
            if bits == CONDITION:
                return f"splat (i1 {int(scalar)})"
            with np.errstate(over="ignore"):
                rounded = float(np.float32(scalar)) if bits == 32 else scalar
            return f"splat ({NUMBER[bits]} 0x{struct.pack('>d', rounded).hex()})"
        name = self.values.get(scalar)
        if name is None:
            name = self.values[scalar] = self.load(self.address(scalar), scalar.bits)
        if scalar.bits == bits:
            return name
        change = "fpext" if scalar.bits < bits else "fptrunc"
        return self.code(f"{change} {self.types[scalar.bits]} {name} to {self.types[bits]}")

    def load(self, pointer: str, bits: int) -> str:
        if bits != CONDITION:
            return self.code(f"load {self.types[bits]}, ptr {pointer}, align {self.alignment}")
        mask = self.code(f"load <{self.lanes} x i32>, ptr {pointer}, align {self.alignment}")
        return self.code(f"icmp slt <{self.lanes} x i32> {mask}, zeroinitializer")

    def store(self, name: str, pointer: str, bits: int) -> None:
        kind = self.types[bits]
        if bits == CONDITION:
            name = self.code(f"sext {kind} {name} to <{self.lanes} x i32>")
            kind = f"<{self.lanes} x i32>"
        self.code.do(f"store {kind} {name}, ptr {pointer}, align {self.alignment}")

    def accumulate(self, node: Expression) -> None:
        pointer, bits = self.address(node), node.bits
        terms = f"{self.load(pointer, bits)}, {self.value(node.arguments[0], bits)}"
        self.store(self.code(f"fadd contract {self.types[bits]} {terms}"), pointer, bits)

    def compute(self, node: Expression) -> str:
        """Emit `node`, whose arguments are at hand."""
        if node.operation not in EXPANSIONS:
            name = self._instruction(node)
        else:
            for argument in node.arguments:
                self.value(argument, getattr(argument, "bits", node.bits))
            name = self.value(self.in_full(expand(node)), node.bits)
        self.values[node] = name
        return name

    def in_full(self, scalar: Scalar) -> Scalar:
        """Emit `scalar`, and first all that it needs."""
        if isinstance(scalar, Expression) and scalar not in self.values:
            for argument in scalar.arguments:
                self.in_full(argument)
            if scalar.operation != "symbol":
                self.compute(scalar)
        return scalar

    def _instruction(self, node: Expression) -> str:
        code, operation, arguments, bits = self.code, node.operation, node.arguments, node.bits
        if bits == CONDITION:
            bits = max(getattr(argument, "bits", 0) for argument in arguments)
        kind = self.types[bits]
        if operation == "where":
            condition = f"{self.types[CONDITION]} {self.value(arguments[0], CONDITION)}"
            if_true, if_false = self.value(arguments[1], bits), self.value(arguments[2], bits)
            return code(f"select {condition}, {kind} {if_true}, {kind} {if_false}")
        first = self.value(arguments[0], bits)
        if operation in _BINARY:
            return code(f"{_BINARY[operation]} {kind} {first}, {self.value(arguments[1], bits)}")
        if operation in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[operation]}.v{self.lanes}f{bits}"
            return code(f"call {kind} @{name}({kind} {first})")
        match operation:
            case "copy" | "detach":
                return first
            case "negate":
                return code(f"fneg contract {kind} {first}")
            case "not":
                return code(f"xor {kind} {first}, splat (i1 1)")
            case "reciprocal":
                return code(f"fdiv {kind} {self.value(1.0, bits)}, {first}")
        return self._on_exponent(operation, first, bits)

    def _on_exponent(self, operation: str, value: str, bits: int) -> str:
        """2ˣ for a whole x, or ⌊log₂ x⌋. Both shift bits: AVX2 cannot convert 64-bit integers."""
        code, kind, whole = self.code, self.types[bits], f"<{self.lanes} x i{bits}>"
        precision = np.finfo(f"f{bits // 8}")
        mantissa = f"splat (i{bits} {precision.nmant})"
        # In the sum with this, a whole number stands biased in the lowest bits.
        offset = self.value(2.0**precision.nmant + precision.maxexp - 1, bits)
        if operation == "power_of_two":
            biased = code(f"bitcast {kind} {code(f'fadd {kind} {value}, {offset}')} to {whole}")
            return code(f"bitcast {whole} {code(f'shl {whole} {biased}, {mantissa}')} to {kind}")
        biased = code(f"lshr {whole} {code(f'bitcast {kind} {value} to {whole}')}, {mantissa}")
        large = code(f"bitcast {kind} {self.value(2.0**precision.nmant, bits)} to {whole}")
        joined = code(f"bitcast {whole} {code(f'or {whole} {biased}, {large}')} to {kind}")
        return code(f"fsub {kind} {joined}, {offset}")
