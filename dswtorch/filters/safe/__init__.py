"""The filters behind a safe tracker. Private: import from `dswtorch` itself.

`watch` notes each stream's rhythm, and `fix` finds the target from measurements alone. A `member`
is a gated filter with rivals that tunes its own noise; the `floor` is a bank of those, of every
agility. A network then drives the `steered` filter, which hears only what the floor can explain.
"""
