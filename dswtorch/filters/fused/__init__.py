"""The CPU kernel and its generator. Private: import from `dswtorch` itself."""
