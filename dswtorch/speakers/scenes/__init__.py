"""Rendered recordings with a known truth."""
