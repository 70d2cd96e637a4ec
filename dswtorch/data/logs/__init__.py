"""Sequences whose streams come at their own rates: log folders and bags."""
