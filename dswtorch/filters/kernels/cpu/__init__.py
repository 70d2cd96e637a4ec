"""Kernels for the CPU.

`assembly` writes a loop as LLVM code in which every scalar is a vector of sequences, `machine`
compiles and caches it, and `launch` spreads the batch over torch's `threads`. The `interpreter`
serves single calls, for which compiling would not pay.
"""
