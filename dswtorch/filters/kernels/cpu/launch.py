"""Launches a loop on the CPU."""

from array import array
from collections.abc import Sequence

import torch
from torch import Tensor

from dswtorch.filters.allocation import new_array
from dswtorch.filters.kernels.cpu.assembly import assemble
from dswtorch.filters.kernels.cpu.machine import MachineCode, lane_count
from dswtorch.filters.kernels.cpu.threads import Work, run_workers
from dswtorch.filters.kernels.function import Size, Strided
from dswtorch.filters.kernels.loops import Loop

_LINE = 64  # bytes that no two workers should share


class CpuKernel:
    """`loop`, compiled for vectors of numbers of so many `bits`."""

    def __init__(self, loop: Loop, bits: int) -> None:
        self._lanes = lane_count(bits // 8)
        text, movers, self._scratch, self._per_row, self._tape = assemble(loop, self._lanes)
        self._code = MachineCode(text, Work, movers)

    def prepare(self, device: torch.device) -> None:
        if device.type != "cpu":
            raise ValueError(f"the data is on {device.type}, and it runs on the CPU")

    def new_tape(self, batch: int, steps: int, device: torch.device) -> Tensor:
        size = -(-batch // self._lanes) * steps * self._tape
        return new_array((size,), torch.uint8, device)

    def __call__(self, size: Size, arrays: Sequence[Strided], tape: Tensor) -> None:
        workers = min(-(-size[0] // self._lanes), torch.get_num_threads())
        each = -(-(self._scratch + self._per_row * size[2]) // _LINE) * _LINE
        scratch = tape.new_empty(workers * each)
        table = array("q", (*size, workers, scratch.data_ptr(), each, tape.data_ptr()))
        for tensor, batch_stride, time_stride in arrays:
            itemsize = tensor.itemsize
            table.extend((tensor.data_ptr(), batch_stride * itemsize, time_stride * itemsize))
        run_workers(self._code.call, table.buffer_info()[0], workers)
