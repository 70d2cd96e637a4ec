"""Tracking several speakers. Private: import from `dswtorch` itself."""
