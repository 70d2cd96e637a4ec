"""Compiles LLVM text for this CPU, and keeps the result on disk."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import platformdirs
from llvmlite import binding as llvm

from dswtorch.files import atomic_path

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


def _object_code(text: str, vectorize: bool) -> bytes:
    key = repr((_cpu(), llvmlite.__version__, vectorize)) + text  # all that the result depends on
    path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    module = llvm.parse_assembly(text)
    module.triple = llvm.get_process_triple()
    module.verify()
    target = _target()
    if vectorize:
        module.data_layout = str(target.target_data)
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = False
        builder = llvm.create_pass_builder(target, options)
        builder.getModulePassManager().run(module, builder)
    code = target.emit_object(module)
    # Without a writable cache the kernel still runs; the next process compiles it again.
    with suppress(OSError), atomic_path(path) as draft:
        draft.write_bytes(hashlib.sha256(code).digest() + code)
    return code


@cache
def _shared_code(text: str) -> bytes:
    return _object_code(text, vectorize=False)


class MachineCode:
    """The function `kernel` of an LLVM `text`, compiled, loaded, and given a ctypes `signature`.

    It is linked with the `shared` texts, each of which is compiled once for all kernels.
    LLVM's optimiser is run only to `vectorize` loops. Code in vectors gains nothing by it.
    """

    def __init__(
        self, text: str, signature: Any, shared: Iterable[str] = (), vectorize: bool = False
    ) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
        for code in (*map(_shared_code, shared), _object_code(text, vectorize)):
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.call = signature(self._engine.get_function_address("kernel"))
