"""Angles on the circle."""

import math
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

Angles = TypeVar("Angles", Tensor, np.ndarray)


def wrap(angle: Angles) -> Angles:
    """The same direction in [−π, π]. Radians, any shape; small angles pass unchanged."""
    return angle - math.tau * (angle / math.tau).round()


def wrap_degrees(angle: Any) -> Any:
    """A number, array or column of degrees, in [−180, 180)."""
    return (angle + 180) % 360 - 180
