"""The interpreter's machine code: a loop over runs, each of which repeats one operation.

A run is its operation, its first row of operands, its length, and its first register or its
tensor. A row of operands is three registers. Every register is a float64.
"""

import ctypes
from functools import cache
from typing import Any

import torch

from dswtorch.filters.kernels.cpu.instructions import Arithmetic, Function, declarations
from dswtorch.filters.kernels.cpu.machine import MachineCode
from dswtorch.filters.tracing import expression as e

_BINARY = ("add", "multiply", "divide", "maximum", "atan2")
_ON_CONDITIONS = {
    "less": lambda a, b, c: e.cast(e.less(a, b), 64),
    "at_most": lambda a, b, c: e.cast(e.at_most(a, b), 64),
    "equal": lambda a, b, c: e.cast(e.equal(a, b), 64),
    "both": lambda a, b, c: a * b,
    "not": lambda a, b, c: 1 - a,
    "where": lambda a, b, c: e.where(e.equal(a, 0.0), c, b),
}
_ARITHMETIC = tuple(dict.fromkeys(("copy", "negate", *_BINARY, *_ON_CONDITIONS, *e.MEANINGS)))
# LLVM's type, and its conversions to and from a register.
STORED = {
    torch.float32: ("float", "fpext", "fptrunc"),
    torch.float64: ("double", "bitcast", "bitcast"),
    torch.int64: ("i64", "sitofp", "fptosi"),
    torch.int32: ("i32", "sitofp", "fptosi"),
    torch.bool: ("i8", "uitofp", "fptoui"),
}
OPERATIONS = (*_ARITHMETIC, "dot", *((way, kind) for way in ("read", "write") for kind in STORED))
_PARAMETERS = "ptr %registers, ptr %operands, ptr %tensors, i64 %source, i64 %length, i64 %target"


def _operand(code: Function, index: str, column: int) -> str:
    row = code.moved("%operands", code.index("add", "%source", index), 12)
    return code(f"zext i32 {code(f'load i32, ptr {code.moved(row, 4 * column)}')} to i64")


def _register(code: Function, index: str, column: int) -> str:
    return code.moved("%registers", _operand(code, index, column), 8)


def _result(code: Function, index: str) -> str:
    return code.moved("%registers", code.index("add", "%target", index), 8)


def _compute(code: Function, operation: str) -> None:
    known: dict[Any, e.Expression] = {}
    symbols = [e.Expression(known, 64, e.STEP) for _ in range(3)]
    if operation in _ON_CONDITIONS:
        formula = _ON_CONDITIONS[operation](*symbols)
    else:
        formula = e.apply(operation, *symbols[: 1 + (operation in _BINARY)])
    with code.loop(0, "%length") as i:
        arithmetic = Arithmetic(code, 1, lambda node: _register(code, i, symbols.index(node)))
        arithmetic.store(arithmetic.value(arithmetic.in_full(formula), 64), _result(code, i), 64)


def _dot(code: Function) -> None:
    """Its operands are where two vectors begin, and their length."""
    total = code("alloca double")
    with code.loop(0, "%length") as i:
        starts = [_register(code, i, column) for column in (0, 1)]
        code.do(f"store double 0.0, ptr {total}")
        with code.loop(0, _operand(code, i, 2)) as j:
            a, b = (code(f"load double, ptr {code.moved(start, j, 8)}") for start in starts)
            terms = code(f"load double, ptr {total}"), code(f"fmul contract double {a}, {b}")
            added = code(f"fadd reassoc contract double {', '.join(terms)}")
            code.do(f"store double {added}, ptr {total}")
        code.do(f"store double {code(f'load double, ptr {total}')}, ptr {_result(code, i)}")


def _transfer(code: Function, way: str, dtype: torch.dtype) -> None:
    """A read's source is a tensor, and a write's target."""
    kind, widening, narrowing = STORED[dtype]
    place = code.moved("%tensors", "%source" if way == "read" else "%target", 8)
    tensor = code(f"load ptr, ptr {place}")
    with code.loop(0, "%length") as i:
        entry = code.moved(tensor, i, dtype.itemsize)
        if way == "read":
            value = code(f"{widening} {kind} {code(f'load {kind}, ptr {entry}')} to double")
            code.do(f"store double {value}, ptr {_result(code, i)}")
        else:
            value = code(f"load double, ptr {_register(code, i, 0)}")
            code.do(f"store {kind} {code(f'{narrowing} double {value} to {kind}')}, ptr {entry}")


def _text() -> str:
    parts = declarations(1)
    for number, operation in enumerate(OPERATIONS):
        code = Function(f"internal void @run{number}({_PARAMETERS})")
        if isinstance(operation, tuple):
            _transfer(code, *operation)
        elif operation == "dot":
            _dot(code)
        else:
            _compute(code, str(operation))
        parts.append(code.text())
    table = ", ".join(f"ptr @run{number}" for number in range(len(OPERATIONS)))
    parts.append(f"@table = internal constant [{len(OPERATIONS)} x ptr] [{table}]")

    arrays = "ptr %registers, ptr %operands, ptr %tensors"
    code = Function(f"void @kernel({arrays}, ptr %runs, i64 %count)")
    with code.loop(0, "%count") as i:
        run = code.moved("%runs", i, 32)
        chosen, *span = (code(f"load i64, ptr {code.moved(run, 8 * j)}") for j in range(4))
        function = code(f"load ptr, ptr {code.moved('@table', chosen, 8)}")
        code.do(f"call void {function}({arrays}, i64 {', i64 '.join(span)})")
    return "\n".join([*parts, code.text()])


@cache
def machine() -> MachineCode:
    """It keeps Python's lock while it runs, so that threads may share the registers."""
    signature = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)
    return MachineCode(_text(), signature, vectorize=True)
