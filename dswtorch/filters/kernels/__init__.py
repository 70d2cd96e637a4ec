"""Compiles a traced step into kernels. Private: import from `dswtorch` itself.

`graph` traces the step, and `loops` wraps it, and its derivative, in loops over time. `schedule`
orders their work. `assembly` writes that as LLVM code in which every scalar is a vector of
sequences, `machine` compiles and caches it, and `threads` spreads the batch over the cores.
`triton_source` and `gpu` do the same for a GPU. `function` presents the pair to autograd, and
`plans` keeps it. The `interpreter` serves single calls, for which compiling would not pay.
"""
