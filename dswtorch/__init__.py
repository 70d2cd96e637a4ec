"""Differentiable extended Kalman filtering with dynamic stream weights."""

__version__ = "0.1.0"
