"""Objectives and the Lightning loop. Private: import from `dswtorch` itself."""
