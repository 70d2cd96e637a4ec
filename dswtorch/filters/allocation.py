"""Memory for a filter's results."""

import math

import numpy as np
import torch
from torch import Tensor

_MAPPED_AFRESH = 2**25  # bytes, from which malloc asks the system each time


def new_array(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """As `torch.empty`. NumPy asks for huge pages, whose first use is several times as quick."""
    count = math.prod(shape)
    if count * dtype.itemsize < _MAPPED_AFRESH or device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    memory = np.empty(count * dtype.itemsize + 64, np.uint8)
    aligned = memory[-memory.ctypes.data % 64 :][: count * dtype.itemsize]
    storage = torch.from_numpy(aligned).untyped_storage()
    empty = torch.empty(0, dtype=dtype, device=device)
    return empty.set_(storage, 0, shape)  # type: ignore[call-overload]
