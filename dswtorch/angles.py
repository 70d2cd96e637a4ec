"""Angles on the circle."""

import math
from typing import Any

import torch
from torch import Tensor


def wrap(angle: Tensor) -> Tensor:
    """The same direction in [−π, π]. Radians, any shape; small angles pass unchanged."""
    return angle - math.tau * torch.round(angle / math.tau)


def wrap_degrees(angle: Any) -> Any:
    """A number, array or column of degrees, in [−180, 180)."""
    return (angle + 180) % 360 - 180
