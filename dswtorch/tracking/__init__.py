"""The trained tracker and its checkpoint. Private: import from `dswtorch` itself."""
