"""Compiles LLVM text for this CPU with numba's compiler, and keeps the result on disk."""

import hashlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import platformdirs
from llvmlite import binding as llvm

from dswtorch.files import atomic_path
from dswtorch.filters.kernels.threads import Work

_DIGEST_BYTES = 32


@cache
def _cpu() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def lane_count(number_bytes: int) -> int:
    """How many sequences share one vector register."""
    return (64 if "+avx512f" in _cpu()[1] else 32) // number_bytes


def _target() -> llvm.TargetMachine:
    name, features = _cpu()
    target = llvm.Target.from_default_triple()
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


def cache_folder() -> Path:
    """Where compiled kernels are kept. It may be deleted at any time."""
    return Path(os.environ.get("DSWTORCH_CACHE") or platformdirs.user_cache_dir("dswtorch"))


def _object_code(text: str) -> bytes:
    key = repr((_cpu(), llvmlite.__version__)) + text  # all that the result depends on
    path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    module = llvm.parse_assembly(text)
    module.triple = llvm.get_process_triple()
    module.verify()
    code = _target().emit_object(module)
    # Without a writable cache the kernel still runs; the next process compiles it again.
    with suppress(OSError), atomic_path(path) as draft:
        draft.write_bytes(hashlib.sha256(code).digest() + code)
    return code


class MachineCode:
    """The function `kernel` of an LLVM `text`, compiled and loaded."""

    def __init__(self, text: str) -> None:
        code = _object_code(text)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.call = Work(self._engine.get_function_address("kernel"))
