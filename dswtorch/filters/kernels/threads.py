"""Runs a kernel for every worker, on numba's threads."""

import threading
from typing import Any

import numba
import torch
from llvmlite import ir
from numba.extending import intrinsic

_one_caller = threading.Lock()  # numba's fallback thread pool aborts on a second one


@intrinsic
def _call(typing_context: Any, address: Any, table: Any, worker: Any) -> Any:
    def emit(context: Any, code: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        kernel = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
        code.call(code.inttoptr(arguments[0], kernel.as_pointer()), arguments[1:])

    return numba.void(numba.int64, numba.int64, numba.int64), emit


def _each_worker(address: int, table: int, workers: int) -> None:
    for worker in numba.prange(workers):
        _call(address, table, worker)  # type: ignore[call-arg]


try:
    _each_worker = numba.njit(parallel=True, nogil=True, cache=True)(_each_worker)
except RuntimeError:  # a read-only install and home: there is nowhere to keep the cache
    _each_worker = numba.njit(parallel=True, nogil=True)(_each_worker)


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
