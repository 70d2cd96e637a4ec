"""From recordings to measurements. Private: import from `dswtorch` itself."""
