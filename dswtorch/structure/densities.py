"""The Gaussian density and the averaging step that every model here is made of."""

import torch
from torch import Tensor

NEGLIGIBLE_COUNT = 1e-6


def log_normal(residual: Tensor, variance: Tensor) -> Tensor:
    """log N(residual | 0, variance), element by element."""
    return -0.5 * (residual**2 / variance + (2 * torch.pi * variance).log())


def average(total: Tensor, count: Tensor, otherwise: Tensor) -> Tensor:
    """total / count, or `otherwise` where EM assigned no data to the parameter."""
    return torch.where(count > NEGLIGIBLE_COUNT, total / count, otherwise)
