"""Runs a kernel's workers on torch's own threads, which are awake in a training loop."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import torch

# From the first worker, the one after the last, and the address of the table.
Work = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


@cache
def _parallel_for() -> Any:
    """Part of torch's stable C interface since 2.10."""
    for library in Path(torch.__file__).parent.glob("lib/*torch_cpu.*"):
        if library.suffix in (".so", ".dylib", ".dll"):
            function = getattr(ctypes.CDLL(str(library)), "torch_parallel_for", None)
            if function is not None:
                function.argtypes = [*[ctypes.c_int64] * 3, Work, ctypes.c_void_p]
            return function
    return None


def run_workers(work: Any, table: int, workers: int) -> None:
    if workers == 1:
        work(0, 1, table)
    elif parallel_for := _parallel_for():
        if parallel_for(0, workers, 1, work, table):
            raise RuntimeError("torch could not start its threads")
    else:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(lambda worker: work(worker, worker + 1, table), range(workers)))
