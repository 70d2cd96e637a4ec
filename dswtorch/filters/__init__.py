"""Gaussian steps and the filters built on them. Private: import from `dswtorch` itself."""
