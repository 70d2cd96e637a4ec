"""Motion and sensor models. Private: import from `dswtorch` itself."""
