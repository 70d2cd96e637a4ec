"""Metrics, rival methods, the study and its report. Private: import from `dswtorch` itself."""
