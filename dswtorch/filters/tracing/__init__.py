"""Turns plain torch code into scalar expressions. Private: import from `dswtorch` itself.

`tracer` runs the code once and follows each number, by the rules in `operations`. That gives
`expression`s, which `derivatives` differentiates. `fingerprint` tells when to trace again.
"""
