"""The kernel as a torch autograd function."""

import ctypes
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dswtorch.filters.fused.assembly import assemble
from dswtorch.filters.fused.loops import Operand, Trace
from dswtorch.filters.fused.machine import Kernel, lane_count
from dswtorch.filters.fused.step import Structure

_KernelType = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


@lru_cache(maxsize=256)
def _kernel(
    structure: Structure,
    operands: tuple[Operand, ...],
    number_bytes: int,
    used_outputs: tuple[bool, ...] | None,
) -> Kernel:
    """The forward kernel, or the reverse one for the gradients of `used_outputs`."""

    def write() -> str:
        trace = Trace(structure, operands)
        taped = any(operand.needs_gradient for operand in operands)
        loop = trace.forward(taped) if used_outputs is None else trace.backward(used_outputs)
        return assemble(loop, np.dtype(f"f{number_bytes}"))

    return Kernel(repr((structure, operands, number_bytes, used_outputs)), write)


def _with_dense_rows(tensor: Tensor) -> Tensor:
    """The kernel follows any batch and time strides, but needs each step's numbers adjacent."""
    return tensor if tensor.is_contiguous() or tensor[0, 0].is_contiguous() else tensor.contiguous()


def _launch(kernel: Kernel, size: tuple[int, int], arrays: Sequence[Tensor]) -> None:
    entries = list(size)
    for array in arrays:
        entries += (array.data_ptr(), array.stride(0) * (array.shape[0] > 1), array.stride(1))
    table = (ctypes.c_int64 * len(entries))(*entries)
    blocks = -(-size[0] // lane_count(arrays[0].element_size()))
    if min(blocks, torch.get_num_threads()) == 1:
        for block in range(blocks):
            _KernelType(kernel.address)(table, block)
    else:
        from dswtorch.filters.fused.threads import run_blocks  # numba is slow to load

        run_blocks(kernel.address, ctypes.addressof(table), blocks)


class FusedFilter(torch.autograd.Function):
    """From the tensors that `operands` describe to the fields of a `Track`."""

    @staticmethod
    def forward(
        ctx: Any,
        structure: Structure,
        operands: tuple[Operand, ...],
        size: tuple[int, int],
        *tensors: Tensor,
    ) -> tuple[Tensor, ...]:
        arrays = [_with_dense_rows(tensor) for tensor in tensors]
        first, state = arrays[0], operands[0].shape[0]
        shapes = [(state,), (state, state), (len(structure.sensors),), ()]
        outputs = [first.new_empty(size + shape) for shape in shapes]
        tape = []
        if any(operand.needs_gradient for operand in operands):
            lanes = lane_count(first.element_size())
            tape.append(first.new_empty(-(-size[0] // lanes), size[1], state + state**2, lanes))
        kernel = _kernel(cast(Hashable, structure), operands, first.element_size(), None)
        _launch(kernel, size, arrays + outputs + tape)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*arrays, *tape)
        ctx.plan = structure, operands, size
        return tuple(outputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        structure, operands, (batch, length) = ctx.plan
        saved = ctx.saved_tensors
        # Autograd sums these over the batch for an operand that all sequences share.
        gradients = [
            saved[0].new_empty(batch, length if operand.per_step else 1, *operand.shape)
            if operand.needs_gradient
            else None
            for operand in operands
        ]
        used = tuple(seed is not None for seed in seeds)
        arrays = [_with_dense_rows(a) for a in (*saved, *seeds, *gradients) if a is not None]
        kernel = _kernel(structure, operands, saved[0].element_size(), used)
        _launch(kernel, (batch, length), arrays)
        return None, None, None, *gradients
