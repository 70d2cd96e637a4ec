"""Launches a loop as a Triton kernel: on a GPU, or with TRITON_INTERPRET=1 on any device."""

import hashlib
import linecache
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from dswtorch.filters.kernels.function import Size, Strided
from dswtorch.filters.kernels.loops import Loop
from dswtorch.filters.kernels.triton_source import BLOCK, parameters, source, tape_bits


class GpuKernel:
    """`loop` for Triton, which compiles it on first use and keeps it in its own cache."""

    def __init__(self, loop: Loop) -> None:
        self._ports, self._taped = loop.reads + loop.writes, len(loop.tape)
        self._tape_type = torch.float32 if tape_bits(loop) == 32 else torch.float64
        self._signature, text = parameters(loop), source(loop)
        name = f"<dswtorch kernel {hashlib.sha256(text.encode()).hexdigest()}>"
        linecache.cache[name] = len(text), None, text.splitlines(True), name  # Triton reads it back
        scope: dict[str, Any] = {"tl": triton.language, "__name__": __name__}
        exec(compile(text, name, "exec"), scope)
        self._function, names = scope["kernel"], list(self._signature)
        self._kernel = triton.jit(
            self._function, do_not_specialize=names, do_not_specialize_on_alignment=names
        )

    def compiled_for(self, capability: int) -> Any:
        """The kernel compiled ahead of time, say for 80 or 90. That needs no GPU."""
        function = triton.compiler.ASTSource(triton.JITFunction(self._function), self._signature)
        target = triton.backends.compiler.GPUTarget("cuda", capability, 32)
        return triton.compile(function, target, {"num_warps": 1})

    def prepare(self, device: torch.device) -> None:
        """One step on zeros, as a launch is the only test of compilers and driver together."""
        if device.type != "cuda" and isinstance(self._kernel, triton.JITFunction):
            raise ValueError(f"the data is on {device.type}, and TRITON_INTERPRET is not 1")
        arrays = [torch.zeros(len(p.scalars), dtype=p.dtype, device=device) for p in self._ports]
        self((1, 1, 1), [(array, 0, 0) for array in arrays], self.new_tape(1, 1, device))

    def new_tape(self, batch: int, steps: int, device: torch.device) -> Tensor:
        padded = triton.cdiv(batch, BLOCK) * BLOCK
        return torch.empty(steps, self._taped, padded, dtype=self._tape_type, device=device)

    def __call__(self, size: Size, arrays: Sequence[Strided], tape: Tensor) -> None:
        arguments: list[Any] = [*size, tape]
        for array, *strides in arrays:
            arguments += [array.detach(), *strides]
        on_device = torch.cuda.device(tape.device) if tape.is_cuda else nullcontext()
        with on_device, np.errstate(all="ignore"):  # the interpreter computes with NumPy
            self._kernel[(triton.cdiv(size[0], BLOCK),)](*arguments, num_warps=1)
