"""Sequence tables and the simulator. Private: import from `dswtorch` itself."""
