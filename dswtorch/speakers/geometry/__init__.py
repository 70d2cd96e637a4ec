"""Rigs, cameras and their files."""
