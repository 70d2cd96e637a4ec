"""Structure inference without labels. Private: import from `dswtorch` itself."""
