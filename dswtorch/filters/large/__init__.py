"""Models too large to unroll: the `dense` steps, and the `passes` that run them. Private."""
