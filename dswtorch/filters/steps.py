"""The Gaussian steps: pure functions over any leading dimensions, which broadcast.

A belief carries a square root S of its covariance P = S Sᵀ. No rounding can make that product
negative, and S needs half the digits of P, which is what lets float32 survive long gaps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.scan import being_transformed, known_zero
from dswtorch.models.motion import Motion
from dswtorch.models.noise import cholesky, deviation
from dswtorch.models.sensors import Sensor

# Added under a root that may be of zero; its reciprocal, squared, still fits in float32.
TINY = 1e-24


class Belief(NamedTuple):
    """`mean` (..., Dx) and a `root` (..., Dx, Dx) of the covariance."""

    mean: Tensor
    root: Tensor

    @classmethod
    def of(cls, gaussian: Gaussian) -> "Belief":
        return cls(gaussian.mean, cholesky(gaussian.covariance))

    def gaussian(self) -> Gaussian:
        covariance = _product(self.root, self.root.mT)
        size = covariance.shape[-1]
        identity = torch.eye(size, dtype=covariance.dtype, device=covariance.device)
        margin = rounding_margin(size, covariance.dtype)
        return Gaussian(self.mean, (covariance + covariance.mT) * (0.5 + identity * (margin / 2)))


class Innovation(NamedTuple):
    """One stream's surprise, whitened so that its rows are independent with unit noise."""

    residual: Tensor
    """(..., Dy): R^−½ (y − h(x))"""
    jacobian: Tensor
    """(..., Dy, Dx): R^−½ H"""
    log_normalizer: Tensor
    """() or (...): log |2π R|"""


def rounding_margin(size: int, dtype: torch.dtype) -> float:
    """The share added to each reported variance, so that the rounded S Sᵀ is still positive."""
    return 2 * size * torch.finfo(dtype).eps


def _product(left: Tensor, right: Tensor) -> Tensor:
    """A matrix product. For small ones a sum is faster than BLAS, and compilers can fuse it."""
    if left.shape[-1] > 8:
        return left @ right
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def triangularize(wide: Tensor) -> Tensor:
    """The lower-triangular S (..., D, D) with S Sᵀ = A Aᵀ, for A (..., D, K), by Gram-Schmidt."""
    size = wide.shape[-2]
    if size > 12 and not being_transformed():  # where LAPACK beats a Python loop
        least = TINY**0.5 * torch.eye(size, dtype=wide.dtype, device=wide.device)
        full_rank = torch.cat([wide.mT, least.expand(*wide.shape[:-2], -1, -1)], -2)
        lower = torch.linalg.qr(full_rank).R.mT
        return lower * lower.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
    columns = []
    for done in range(size):
        first = wide[..., :1, :]
        unit = first * (first.square().sum(-1, keepdim=True) + TINY).rsqrt()
        along = (wide * unit).sum(-1)
        columns.append(torch.nn.functional.pad(along, (done, 0)))
        wide = wide[..., 1:, :] - along[..., 1:, None] * unit
    return torch.stack(columns, -1)


def predicted_spread(
    belief: Belief, motion: Motion, dt: Tensor, control: Tensor | None, process_scale: Tensor | None
) -> Tensor:
    """[F S, G] (..., Dx, Dx + K): a wide root of the predicted covariance."""
    noise = motion.driven_noise_root(belief.mean, dt, control)
    if process_scale is not None:
        noise = noise * deviation(process_scale)[..., None, None]
    return torch.cat([_product(motion.jacobian(belief.mean, dt, control), belief.root), noise], -1)


def next_mean(mean: Tensor, motion: Motion, dt: Tensor, control: Tensor | None) -> Tensor:
    moved = motion(mean, dt, control)
    if moved.shape != mean.shape:
        raise InputError(
            f"{type(motion).__name__}.forward must keep the state's shape "
            f"{tuple(mean.shape)}, but gave {tuple(moved.shape)}"
        )
    return moved


def predict(
    belief: Belief,
    motion: Motion,
    dt: Tensor,
    control: Tensor | None = None,
    process_scale: Tensor | None = None,
) -> Belief:
    """x⁻ = f(x), P⁻ = F P Fᵀ + process_scale · Q, with `dt` (...), `control` (..., Du)."""
    dt = dt.expand(belief.mean.shape[:-1])
    mean = next_mean(belief.mean, motion, dt, control)
    return Belief(mean, triangularize(predicted_spread(belief, motion, dt, control, process_scale)))


def innovate(
    sensor: Sensor,
    state: Tensor,
    observed: Tensor,
    geometry: Tensor | None = None,
    *,
    seen: Tensor | None = None,
    noise_root: Tensor | None = None,
    root: Tensor | None = None,
) -> Innovation:
    """Linearise `sensor` at `state` (..., Dx) against `observed` (..., Dy).

    Args:
        seen: (..., Dy), or (..., 1) for all: which numbers count. The others give rows of zeros.
            Without it, `observed` must hold no NaN.
        noise_root: the lower root (..., Dy, Dy) of a covariance to use for the configured one.
        root: the belief's (..., Dx, Dx), to which the least noise of an exact sensor is scaled.
    """
    expected, jacobian = sensor.expect(state, geometry)
    # NaN goes before any arithmetic: masked afterwards, it would still reach the gradient.
    residual = sensor.residual(
        observed if seen is None else observed.where(seen, expected.detach()), expected
    )
    noise, least = sensor.noise, None
    if noise.is_singular or noise_root is not None:
        least = _least_variance(expected, jacobian, root)
    if noise.is_full or noise_root is not None:
        lower = noise.root().to(state) if noise_root is None else noise.learned(noise_root)
        lower = _usable(lower, seen, least)
        deviations = lower.diagonal(dim1=-2, dim2=-1)
        whitened = _substitute(lower, _beside(jacobian, residual, seen))
        jacobian, residual = whitened[..., :-1], whitened[..., -1]
    else:
        deviations = noise.compact_root().to(state)
        if least is not None:
            deviations = deviations.where(deviations > TINY**0.5, (deviations**2 + least).sqrt())
        residual, jacobian = residual / deviations, jacobian / deviations[..., None]
        if seen is not None:
            residual, jacobian = residual.where(seen, 0), jacobian.where(seen[..., None], 0)
    logs = 2 * deviations.log() + math.log(math.tau)
    return Innovation(residual, jacobian, (logs if seen is None else logs.where(seen, 0)).sum(-1))


def _least_variance(expected: Tensor, jacobian: Tensor, root: Tensor | None) -> Tensor:
    """(..., Dy): the noise given to an exact measurement, which is what rounding leaves anyway."""
    eps = torch.finfo(expected.dtype).eps
    least = (eps * expected).square() + TINY
    if root is not None:
        least = least + max(eps, 1e-11) * _product(jacobian, root).square().sum(-1)
    return least.detach()


def _usable(lower: Tensor, seen: Tensor | None, least: Tensor | None) -> Tensor:
    """The root (..., D, D) of the noise of the numbers `seen` alone, with no pivot of zero."""
    size = lower.shape[-1]
    identity = torch.eye(size, dtype=lower.dtype, device=lower.device)
    lower = lower.tril()  # so that a kernel knows the zeros
    if seen is not None and seen.shape[-1] > 1:
        unseen = identity.where(~seen[..., None], 0)
        lower = triangularize(torch.cat([lower.where(seen[..., None], 0), unseen], -1))
    if least is None:
        return lower
    pivots = lower.diagonal(dim1=-2, dim2=-1).square()
    lost = pivots <= 2 * rounding_margin(size, lower.dtype) * lower.square().sum(-1) + TINY
    raised = (pivots + least.where(lost, 0)).sqrt()
    return lower.where(identity == 0, raised[..., None])


def _beside(jacobian: Tensor, residual: Tensor, seen: Tensor | None) -> Tensor:
    """[H, residual] (..., Dy, Dx + 1), with zeros for the rows not `seen`."""
    jacobian, residual = torch.broadcast_tensors(jacobian, residual[..., None])
    both = torch.cat([jacobian, residual[..., :1]], -1)
    return both if seen is None else both.where(seen[..., None], 0)


def _substitute(lower: Tensor, right: Tensor) -> Tensor:
    """lower⁻¹ (..., D, D) times `right` (..., D, K), in operations that ONNX has."""
    solved = []
    for row in range(lower.shape[-1]):
        solved.append(right[..., :1, :] / lower[..., row, row, None, None])
        right = right[..., 1:, :] - lower[..., row + 1 :, row, None] * solved[-1]
    return torch.cat(solved, -2)


class _Absorbed(NamedTuple):
    shift: Tensor
    root: Tensor
    squares: Tensor
    log_spread: Tensor


def _absorb(so_far: _Absorbed, innovation: Innovation, weight: Tensor) -> _Absorbed:
    """Potter's update, one whitened row at a time. It never divides by `weight` (...)."""
    shift, root, squares, log_spread = so_far
    rows = zip(innovation.residual.unbind(-1), innovation.jacobian.unbind(-2), strict=True)
    for residual, row in rows:
        projected = (row[..., None] * root).sum(-2)  # Sᵀh
        direction = (root * projected[..., None, :]).sum(-1)  # P h
        spread = 1 + weight * projected.square().sum(-1)
        error = residual - (row * shift).sum(-1)
        pull = weight * error / spread
        shrink = weight / (spread + spread.sqrt())
        shift = shift + pull[..., None] * direction
        root = root - (shrink[..., None] * direction)[..., None] * projected[..., None, :]
        squares, log_spread = squares + pull * error, log_spread + spread.log()
    return _Absorbed(shift, root, squares, log_spread)


def _absorb_at_once(root: Tensor, weighted: Sequence[tuple[Innovation, Tensor]]) -> _Absorbed:
    """As `_absorb`, if all rows see the state's first number alone: they add up to one row."""
    rows = [(one.jacobian[..., 0], one.residual, weight[..., None]) for one, weight in weighted]
    precision = sum((weight * slope.square()).sum(-1) for slope, _, weight in rows)
    evidence = sum((weight * (slope * residual)).sum(-1) for slope, residual, weight in rows)
    projected = root[..., 0, :]
    direction = (root * projected[..., None, :]).sum(-1)
    spread = 1 + precision * direction[..., 0]
    pull, shrink = evidence / spread, precision / (spread + spread.sqrt())
    shift = pull[..., None] * direction
    root = root - (shrink[..., None] * direction)[..., None] * projected[..., None, :]
    left = sum((w * (r - slope * shift[..., :1]).square()).sum(-1) for slope, r, w in rows)
    return _Absorbed(shift, root, left + pull * shift[..., 0], spread.log())


def _absorb_all(belief: Belief, weighted: Sequence[tuple[Innovation, Tensor]]) -> _Absorbed:
    if weighted and all(known_zero(one.jacobian[..., 1:]) for one, _ in weighted):
        return _absorb_at_once(belief.root, weighted)
    zero = belief.mean.new_zeros(())
    absorbed = _Absorbed(torch.zeros_like(belief.mean), belief.root, zero, zero)
    for innovation, weight in weighted:
        absorbed = _absorb(absorbed, innovation, weight)
    return absorbed


def normalized_innovation_squared(belief: Belief, innovation: Innovation) -> Tensor:
    """NIS = rᵀ (H P Hᵀ + R)⁻¹ r of one stream against the prediction, (...)."""
    return _absorb_all(belief, [(innovation, belief.mean.new_ones(()))]).squares


def update(
    belief: Belief, innovations: Sequence[Innovation], weights: Tensor
) -> tuple[Belief, Tensor]:
    """The weighted update and its log-likelihood (...), for `weights` λ (..., M).

    P⁺ = (P⁻¹ + Σ λₘ Hₘᵀ Rₘ⁻¹ Hₘ)⁻¹        x⁺ = x + P⁺ Σ λₘ Hₘᵀ Rₘ⁻¹ (yₘ − hₘ(x))
    """
    weighted = list(zip(innovations, weights.unbind(-1), strict=True))
    absorbed = _absorb_all(belief, weighted)
    normalizer = sum(weight * one.log_normalizer for one, weight in weighted)
    log_likelihood = -(normalizer + absorbed.squares + absorbed.log_spread) / 2
    return Belief(belief.mean + absorbed.shift, absorbed.root), log_likelihood


def relinearized(innovation: Innovation, point: Tensor, predicted: Tensor) -> Innovation:
    """An innovation taken at `point` (..., Dx), restated for an update from `predicted`."""
    correction = (innovation.jacobian * (point - predicted)[..., None, :]).sum(-1)
    return innovation._replace(residual=innovation.residual + correction)
