"""Runs a kernel for every worker, on numba's threads."""

import threading
from collections.abc import Callable
from typing import Any

import numba
import torch
from llvmlite import ir
from numba.extending import intrinsic

_one_caller = threading.Lock()  # numba's fallback thread pool aborts on a second one


def compiled(**options: Any) -> Callable[[Any], Any]:
    """`numba.njit`, cached on disk where that is possible."""

    def decorate(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # a read-only install and home
            return numba.njit(**options)(function)

    return decorate


@intrinsic
def _call(typing_context: Any, address: Any, table: Any, worker: Any) -> Any:
    def emit(context: Any, code: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        kernel = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
        code.call(code.inttoptr(arguments[0], kernel.as_pointer()), arguments[1:])

    return numba.void(numba.int64, numba.int64, numba.int64), emit


@compiled(parallel=True, nogil=True)
def _each_worker(address: int, table: int, workers: int) -> None:
    for worker in numba.prange(workers):
        _call(address, table, worker)  # type: ignore[call-arg]


def run_workers(address: int, table: int, workers: int) -> None:
    """Call the kernel at `address` for each worker, on as many threads as torch uses."""
    threads = torch.get_num_threads()
    with _one_caller:
        most = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
        numba.set_num_threads(min(threads, most))
        _each_worker(address, table, workers)
    # Starting numba's pool resets the OpenMP thread count, which torch shares.
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
