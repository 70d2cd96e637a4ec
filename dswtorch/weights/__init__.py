"""Oracles, reliability features and networks. Private: import from `dswtorch` itself."""
