"""The commands. Private: import from `dswtorch` itself."""
