"""Compiles a traced step into kernels. Private: import from `dswtorch` itself.

`graph` traces the step, and `loops` wraps it, and its derivative, in loops over time. `schedule`
orders their work, which `cpu` writes as LLVM code and `triton_source` as Triton's. `function`
presents the pair to autograd, and `plans` keeps it.
"""
