"""The CPU kernel and its generator. Private: import from `dswtorch` itself.

`step` states one filter step on scalar `expression`s. `loops` wraps it, and its derivative, in
loops over time. `assembly` writes those as LLVM code in which every scalar is a vector of
sequences, `machine` compiles and caches that, and `threads` spreads the batch over the cores.
One source thus serves every model, and a model's zeros cost nothing.
"""
