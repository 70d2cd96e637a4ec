"""Tracking as the sound and the pictures come: from Python, or from a pipe."""
