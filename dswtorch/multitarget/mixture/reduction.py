"""Fewer components for the same density: weighted EM, with the order by minimum message length.

The data are the components themselves, each with its weight and its covariance. All is done on
their moments M = E[(1, x)(1, x)ᵀ], since for a Gaussian with the moments A

    E[log N(x)] = −½ (tr(A⁻¹ M) + log |A|) + a constant,

and the M-step is a weighted mean of the M. The message length is that of Figueiredo and Jain.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from dswtorch.multitarget.mixture.density import Mixture

_ITERATIONS = 4


def reduce(mixture: Mixture, most: int, evidence: float = 200.0) -> Mixture:
    """The best mixture of up to `most` components, padded to that many, with the same moments.

    `evidence` is the number of observations for which `mixture` counts: the more, the finer the
    detail that is worth a component. Every order is fitted at once, along a new dimension.
    """
    weights, size = mixture.weights, mixture.mean.shape[-1]
    parameters = size + size * (size + 1) / 2
    centre = weights[..., None, :] @ mixture.mean
    lifted = pad(mixture.mean - centre, (1, 0), value=1.0)
    covariance = mixture.root @ mixture.root.mT
    moments = lifted[..., None] * lifted[..., None, :] + pad(covariance, (1, 0, 1, 0))
    whole = (weights[..., None, None] * moments).sum(-3)
    members = _first_members(weights, lifted @ torch.linalg.cholesky(whole).inverse().mT, most)

    data, weights = moments.flatten(-2)[..., None, :, :], weights[..., None, None, :]
    for _ in range(_ITERATIONS):
        mass, fitted = _maximise(members * weights, data, whole)
        # A component that cannot pay for its own parameters dies, unless it is the last.
        support = (evidence * mass - parameters / 2).clamp_min(0)
        support = torch.where(support.sum(-1, keepdim=True) > 0, support, mass)
        shares = support / support.sum(-1, keepdim=True)
        misfit = fitted.inverse().flatten(-2) @ data.mT + fitted.logdet()[..., None]
        logits = shares.log()[..., None] - misfit / 2
        members = logits.softmax(-2)

    fit = evidence * (weights[..., 0, :] * logits.logsumexp(-2)).sum(-1)
    cost = parameters * (evidence * shares / 12).log() + math.log(evidence / 12) + parameters + 1
    length = torch.where(shares > 0, cost / 2, 0).sum(-1) - fit
    members = members.take_along_dim(length.argmin(-1)[..., None, None, None], -3)
    mass, fitted = _maximise(members * weights, data, whole)
    # The Cholesky factor of the moments is [[1, 0], [mean, root]].
    factor = torch.linalg.cholesky(fitted[..., 0, :, :, :])
    return Mixture(mass[..., 0, :], centre + factor[..., 1:, 0], factor[..., 1:, 1:])


def _maximise(members: Tensor, data: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
    """Masses (..., O, K) and moments (..., O, K, E, E), from weighted `members` (..., O, K, N).

    A component with no members takes the moments of the `whole` (..., E, E), to stay invertible.
    """
    mass, trace = members.sum(-1), torch.finfo(members.dtype).eps
    sums = (members @ data).unflatten(-1, whole.shape[-2:]) + trace * whole[..., None, None, :, :]
    return mass, sums / (mass + trace)[..., None, None]


def _first_members(weights: Tensor, points: Tensor, most: int) -> Tensor:
    """(..., O, K, N): for each order, the nearest of K far-apart heavy `points` (..., N, E)."""
    nearest = torch.zeros_like(weights, dtype=torch.long)
    least, claim, orders = torch.full_like(weights, math.inf), weights, []
    for index in range(most):
        seed = points.take_along_dim(claim.argmax(-1)[..., None, None], -2)
        distance = (points - seed).square().sum(-1)
        nearest, least = torch.where(distance < least, index, nearest), least.minimum(distance)
        claim = weights * least
        orders.append(nearest)
    return one_hot(torch.stack(orders, -2), most).mT.to(weights)
