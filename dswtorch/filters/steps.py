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
from dswtorch.filters.scan import being_transformed
from dswtorch.models.motion import Motion
from dswtorch.models.noise import cholesky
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
    """(): log |2π R|"""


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
        floor = TINY**0.5 * torch.eye(size, dtype=wide.dtype, device=wide.device)
        full_rank = torch.cat([wide.mT, floor.expand(*wide.shape[:-2], -1, -1)], -2)
        return torch.linalg.qr(full_rank).R.mT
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
    driven = getattr(motion, "driven_noise_root", None)
    noise = motion.noise_root(dt) if driven is None else driven(belief.mean, dt, control)
    if process_scale is not None:
        noise = noise * process_scale.sqrt()[..., None, None]
    return torch.cat([_product(motion.jacobian(belief.mean, dt, control), belief.root), noise], -1)


def predict(
    belief: Belief,
    motion: Motion,
    dt: Tensor,
    control: Tensor | None = None,
    process_scale: Tensor | None = None,
) -> Belief:
    """x⁻ = f(x), P⁻ = F P Fᵀ + process_scale · Q, with `dt` (...), `control` (..., Du)."""
    dt = dt.expand(belief.mean.shape[:-1])
    mean = motion(belief.mean, dt, control)
    if mean.shape != belief.mean.shape:
        raise InputError(
            f"{type(motion).__name__}.forward must keep the state's shape "
            f"{tuple(belief.mean.shape)}, but gave {tuple(mean.shape)}"
        )
    return Belief(mean, triangularize(predicted_spread(belief, motion, dt, control, process_scale)))


def innovate(
    sensor: Sensor, state: Tensor, observed: Tensor, geometry: Tensor | None = None
) -> Innovation:
    """Linearise `sensor` at `state` (..., Dx) against `observed` (..., Dy), which holds no NaN."""
    expected, jacobian = sensor.expect(state, geometry)
    residual = sensor.residual(observed, expected)
    root = sensor.noise.compact_root().to(state)
    if sensor.noise.is_full:
        deviations = root.diagonal()
        residual = _substitute(root, residual[..., None])[..., 0]
        jacobian = _substitute(root, jacobian)
    else:
        deviations = root
        residual, jacobian = residual / root, jacobian / root[:, None]
    log_normalizer = 2 * deviations.log().sum() + sensor.size * math.log(math.tau)
    return Innovation(residual, jacobian, log_normalizer)


def _substitute(lower: Tensor, right: Tensor) -> Tensor:
    """lower⁻¹ (D, D) times `right` (..., D, K), in operations that ONNX has."""
    solved = []
    for row in range(len(lower)):
        solved.append(right[..., :1, :] / lower[row, row])
        right = right[..., 1:, :] - lower[row + 1 :, row, None] * solved[-1]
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


def _nothing_absorbed(belief: Belief) -> _Absorbed:
    zero = belief.mean.new_zeros(())
    return _Absorbed(torch.zeros_like(belief.mean), belief.root, zero, zero)


def normalized_innovation_squared(belief: Belief, innovation: Innovation) -> Tensor:
    """NIS = rᵀ (H P Hᵀ + R)⁻¹ r of one stream against the prediction, (...)."""
    return _absorb(_nothing_absorbed(belief), innovation, belief.mean.new_ones(())).squares


def update(
    belief: Belief, innovations: Sequence[Innovation], weights: Tensor
) -> tuple[Belief, Tensor]:
    """The weighted update and its log-likelihood (...), for `weights` λ (..., M).

    P⁺ = (P⁻¹ + Σ λₘ Hₘᵀ Rₘ⁻¹ Hₘ)⁻¹        x⁺ = x + P⁺ Σ λₘ Hₘᵀ Rₘ⁻¹ (yₘ − hₘ(x))
    """
    absorbed, normalizer = _nothing_absorbed(belief), belief.mean.new_zeros(())
    for innovation, weight in zip(innovations, weights.unbind(-1), strict=True):
        absorbed = _absorb(absorbed, innovation, weight)
        normalizer = normalizer + weight * innovation.log_normalizer
    log_likelihood = -(normalizer + absorbed.squares + absorbed.log_spread) / 2
    return Belief(belief.mean + absorbed.shift, absorbed.root), log_likelihood


def relinearized(innovation: Innovation, point: Tensor, predicted: Tensor) -> Innovation:
    """An innovation taken at `point` (..., Dx), restated for an update from `predicted`."""
    correction = (innovation.jacobian * (point - predicted)[..., None, :]).sum(-1)
    return innovation._replace(residual=innovation.residual + correction)
