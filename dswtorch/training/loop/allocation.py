"""Keeps the memory that one training step frees for the next."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # of malloc.h
_MEGABYTE = 2**20


@contextmanager
def reusing_memory() -> Iterator[None]:
    """glibc hands a step's large tensors back to the system, and the next step faults them in.

    Afterwards its thresholds are those that it reaches by itself in any work on large arrays.
    """
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, 32 * _MEGABYTE)
    libc.mallopt(_TRIM_THRESHOLD, 512 * _MEGABYTE)
    try:
        yield
    finally:
        libc.mallopt(_TRIM_THRESHOLD, 64 * _MEGABYTE)
