"""A likelihood known only at samples, made continuous by Gaussian kernels."""

import math

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from dswtorch.multitarget.mixture.density import Kernels

_NEIGHBOURS = 4
_RIDGE = 1e-3  # keeps the fit well posed where two samples all but coincide


def bandwidths(samples: Tensor) -> Tensor:
    """A kernel's width (..., M, P) at each of `samples` (..., M, P): its reach to its neighbours.

    Distances count in the samples' own spread along each axis, so that the axes' units are free.
    """
    spread = samples.std(-2, keepdim=True)
    distances = torch.cdist(samples / spread, samples / spread)
    reach = distances.kthvalue(_NEIGHBOURS + 1, -1).values  # the nearest is the sample itself
    return reach[..., None] * spread


def interpolate(samples: Tensor, values: Tensor) -> Kernels:
    """Kernels on `samples` (S, M, P) whose sum is nearest to the positive `values` (S, M).

    The weights solve a non-negative least-squares problem, which leaves most of them at 0.
    Only as many kernels are returned as the fullest of the S fits uses.
    """
    widths = bandwidths(samples)
    # Columns of height 1 are better conditioned than densities; the weights are scaled after.
    apart = (samples[:, :, None] - samples[:, None]) / widths[:, None]
    designs = (-apart.square().sum(-1) / 2).exp() + _RIDGE * torch.eye(values.shape[1]).to(values)
    problems = zip(designs.numpy(force=True), values.numpy(force=True), strict=True)
    heights = torch.from_numpy(np.stack([nnls(*problem)[0] for problem in problems])).to(values)
    weights = heights * (math.sqrt(math.tau) * widths).prod(-1)
    weights, used = weights.topk(int((weights > 0).sum(-1).max()))
    return Kernels(
        weights, *(part.take_along_dim(used[..., None], 1) for part in (samples, widths))
    )
