"""Angles on the circle."""

import math

import torch
from torch import Tensor


def wrap(angle: Tensor) -> Tensor:
    """The same direction in [−π, π]. Radians, any shape; small angles pass unchanged."""
    return angle - math.tau * torch.round(angle / math.tau)
