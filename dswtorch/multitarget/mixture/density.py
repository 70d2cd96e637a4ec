"""Gaussian mixtures, and the two halves of Bayes' rule on them. Leading dimensions are a batch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dswtorch.filters.steps import Belief, Innovation, triangularize, update
from dswtorch.models.motion import Motion


class Mixture(NamedTuple):
    """Σₖ weightsₖ N(meanₖ, rootₖ rootₖᵀ). A component of weight 0 is padding."""

    weights: Tensor  # (..., K)
    mean: Tensor  # (..., K, D)
    root: Tensor  # (..., K, D, D)


class Kernels(NamedTuple):
    """A function of the first P numbers of the state: Σⱼ weightsⱼ N(centresⱼ, diag(widthsⱼ²))."""

    weights: Tensor  # (..., J)
    centres: Tensor  # (..., J, P)
    widths: Tensor  # (..., J, P)


def predict_unscented(mixture: Mixture, motion: Motion, dt: Tensor, scale: Tensor) -> Mixture:
    """Carry 2D + 1 sigma points of each component through `motion`, for `dt` () seconds.

    `scale` (...) multiplies the standard deviation of the process noise.
    """
    size = mixture.mean.shape[-1]
    # λ = 3 − D matches a Gaussian's fourth moment, but a negative weight has no square root.
    spread = max(3, size + 1)
    steps = math.sqrt(spread) * mixture.root.mT
    points = mixture.mean[..., None, :] + torch.cat([0 * steps[..., :1, :], steps, -steps], -2)
    shares = points.new_tensor([spread - size] + [0.5] * 2 * size)[:, None] / spread
    moved = motion(points, dt)
    mean = (shares * moved).sum(-2)
    deviations = (shares.sqrt() * (moved - mean[..., None, :])).mT
    noise = (motion.noise_root(dt) * scale[..., None, None, None]).expand(*mean.shape, -1)
    return Mixture(mixture.weights, mean, triangularize(torch.cat([deviations, noise], -1)))


def draw(mixture: Mixture, normals: Tensor) -> Tensor:
    """Turn standard `normals` (M, D) into samples (..., M, D), shared out by weight."""
    quantiles = (torch.arange(len(normals)).to(normals) + 0.5) / len(normals)
    component = (quantiles[:, None] > mixture.weights.cumsum(-1)[..., None, :-1]).sum(-1)
    mean = mixture.mean.take_along_dim(component[..., None], -2)
    root = mixture.root.take_along_dim(component[..., None, None], -3)
    return mean + (root @ normals[..., None])[..., 0]


def multiply(mixture: Mixture, likelihood: Kernels) -> Mixture:
    """The normalised product, of K·J components: each is a Kalman update by one kernel."""
    dims, size = likelihood.centres.shape[-1], mixture.mean.shape[-1]
    prior = Belief(mixture.mean[..., None, :], mixture.root[..., None, :, :])
    centres, widths = likelihood.centres[..., None, :, :], likelihood.widths[..., None, :, :]
    innovation = Innovation(
        residual=(centres - prior.mean[..., :dims]) / widths,
        jacobian=torch.eye(dims, size).to(widths) / widths[..., None],
        log_normalizer=(math.tau * widths.square()).log().sum(-1),
    )
    posterior, overlap = update(prior, [innovation], widths.new_ones(1))
    logits = mixture.weights.log()[..., None] + likelihood.weights.log()[..., None, :] + overlap
    return Mixture(
        logits.flatten(-2).softmax(-1),
        posterior.mean.flatten(-3, -2),
        posterior.root.flatten(-4, -3),
    )
