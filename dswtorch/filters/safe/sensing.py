"""Streams of J rows a step, set against H beliefs at once. A plain stream has J = 1."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dswtorch.angles import wrap
from dswtorch.filters import steps
from dswtorch.filters.scan import Set, set_sum
from dswtorch.filters.steps import Belief
from dswtorch.models.motion import Motion
from dswtorch.models.sensors import Bearing, RotatingVector, Sensor

Rowwise = Tensor | Set
"""(B, T, J, ...) for a sequence and (B, J, ...) for a step; a `Set` if J may change."""


class Observed(NamedTuple):
    """One stream's rows. NaN is missing."""

    measured: Rowwise  # (..., J, C)
    geometry: Rowwise  # (..., J, G)
    quality: Rowwise  # (..., J, Q): what a row says of its own noise, if anything

    @property
    def is_set(self) -> bool:
        return isinstance(self.measured, Set)

    def like(self, rows: Tensor) -> Rowwise:
        """`rows` marked as this stream's are."""
        return Set(rows) if self.is_set else rows

    def total(self, rows: Tensor) -> Tensor:
        """The sum (B, ...) of one step's `rows` (B, J, ...)."""
        return set_sum(rows) if self.is_set else rows.sum(1)

    @property
    def present(self) -> Tensor:
        """(..., J): whether a row has any of its numbers, and all its geometry."""
        measured = bare(self.measured)
        unmeasured = (measured == measured).sum(-1, keepdim=True) == 0
        return torch.cat([unmeasured, bare(self.geometry).isnan()], -1).sum(-1) == 0


def bare(rows: Rowwise) -> Tensor:
    return rows.values if isinstance(rows, Set) else rows


def for_each(rows: Tensor, copies: int) -> Tensor:
    """`rows` (B, ...) as (B · copies, ...), each sequence's copies side by side."""
    return rows[:, None].expand(-1, copies, *rows.shape[1:]).flatten(0, 1)


class Model(nn.Module):
    """A motion and its sensors, with what else a filter must know of the state.

    Args:
        prior: what is known of a target that has only just been found, (Dx,) and (Dx, Dx).
        angles: which numbers of the state are angles.
        direct: for each stream, whether it measures the positions themselves.
    """

    prior_mean: Tensor
    prior_root: Tensor

    def __init__(
        self,
        motion: Motion,
        sensors: Sequence[Sensor],
        prior: Belief,
        angles: Sequence[int],
        direct: Sequence[bool],
        iterations: int,
    ) -> None:
        super().__init__()
        self.motion, self.modules_of_sensors = motion, nn.ModuleList(sensors)
        self.sensors, self.iterations = tuple(sensors), iterations
        self.angles, self.direct = tuple(angles), tuple(direct)
        self.register_buffer("prior_mean", prior.mean, persistent=False)
        self.register_buffer("prior_root", prior.root, persistent=False)

    @property
    def prior(self) -> Belief:
        return Belief(self.prior_mean, self.prior_root)

    def confront(
        self, streams: Sequence[Observed], belief: Belief, point: Tensor | None = None
    ) -> list["Surprise"]:
        """One step of `streams` against `belief` (B, H), linearised there or at `point`."""
        pairs = zip(self.sensors, streams, strict=True)
        return [_confront(sensor, stream, belief, point) for sensor, stream in pairs]

    def wrapped(self, state: Tensor) -> Tensor:
        """A state or a difference of states (..., K), with its angles in [−π, π]."""
        if not self.angles:
            return state
        parts = enumerate(state.split(1, -1))
        return torch.cat([wrap(part) if i in self.angles else part for i, part in parts], -1)


class Surprise(NamedTuple):
    """A stream against H beliefs, whitened by its noise. Missing rows are zeros."""

    residual: Tensor
    """(B, J, H, Dy)"""
    slope: Tensor
    """(B, J, H, Dy, Dx): R^−½ H S, with P = S Sᵀ"""

    def scaled(self, factor: Tensor) -> "Surprise":
        """As if the noise's deviation were divided by `factor`, which broadcasts to (B, J, H)."""
        return Surprise(self.residual * factor[..., None], self.slope * factor[..., None, None])

    def misfit(self) -> tuple[Tensor, Tensor]:
        """The normalised squared innovation, and log |H P Hᵀ + R| − log |R|: (B, J, H) each."""
        spread = (self.slope[..., None, :] * self.slope[..., None, :, :]).sum(-1)
        whitened, log_volume = _solve_about_identity(spread, self.residual[..., None])
        return whitened[..., 0].square().sum(-1), log_volume


def innovate(sensor: Sensor, state: Tensor, stream: Observed) -> tuple[Tensor, Tensor]:
    """The whitened residual (B, J, H, Dy) and its Jacobian, at the `state` (B, H, Dx).

    What is missing gives zeros.
    """
    measured, geometry, quality = (bare(part)[:, :, None] for part in stream)
    seen, there = measured == measured, stream.present[:, :, None, None]
    if not sensor.partial_rows or measured.shape[-1] != sensor.size:
        seen = (~seen).sum(-1, keepdim=True) == 0
    seen = seen & there
    # NaN goes before any arithmetic: masked afterwards, it would still reach the gradient.
    measured, geometry = measured.where(seen, 0), geometry.where(there, 1)
    if isinstance(sensor, RotatingVector):
        residual, jacobian = _as_an_angle(sensor, state[:, None], measured)
        residual, jacobian = residual.where(seen, 0), jacobian.where(seen[..., None], 0)
    else:
        place, observed = geometry if geometry.shape[-1] else None, sensor.encode(measured)
        residual, jacobian, _ = steps.innovate(sensor, state[:, None], observed, place, seen=seen)
    if not quality.shape[-1]:
        return residual, jacobian
    added = getattr(sensor, "row_variance", _as_given)(quality)
    factor = (1 + added / deviations(sensor, state).square()).rsqrt()
    return residual * factor, jacobian * factor[..., None]


def _as_given(variances: Tensor) -> Tensor:
    return variances.where(variances > 0, 0)


def _as_an_angle(sensor: Sensor, state: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
    """A unit vector would exert no pull on a belief that points the opposite way."""
    angle = state[..., :1]
    slope = torch.ones_like(angle) if sensor.log_scale is None else sensor.log_scale.to(angle).exp()
    expected = angle * slope if sensor.offset is None else angle * slope + sensor.offset.to(angle)
    deviation = deviations(sensor, angle)[0]
    jacobian = nn.functional.pad((slope / deviation).expand_as(angle), (0, state.shape[-1] - 1))
    return wrap(measured - expected) / deviation, jacobian[..., None, :]


def deviations(sensor: Sensor, like: Tensor) -> Tensor:
    """(Dy,): the configured deviation of each number, as `innovate` counts them."""
    variances = sensor.noise.root().to(like).square().sum(-1)
    return (variances.mean(0, True) if isinstance(sensor, RotatingVector) else variances).sqrt()


def units(sensor: Sensor, numbers: int, like: Tensor) -> Tensor:
    """(numbers,): the configured deviation of each measured number, before it is encoded."""
    own = deviations(sensor, like)
    return own if len(own) == numbers else own.mean().expand(numbers)


def unreflected(sensor: Sensor, residual: Tensor, squares: Tensor) -> Tensor | float:
    """A Cauchy weight (...) for rows that are too long, if the sensor has a `detour`.

    A reflection can only lengthen a range. `squares` is the normalised square of the
    `residual` (..., Dy).
    """
    if (detour := getattr(sensor, "detour", None)) is None:
        return 1.0
    return 1 / (1 + squares.where(residual[..., 0] > 0, 0) / detour**2)


def log_circle(sensor: Sensor, like: Tensor) -> Tensor | None:
    """For a sensor of one angle: the logarithm of a full turn, over √2π configured deviations."""
    if not isinstance(sensor, RotatingVector | Bearing):
        return None
    return math.log(math.tau) / 2 - deviations(sensor, like)[0].log()


def _confront(sensor: Sensor, stream: Observed, belief: Belief, point: Tensor | None) -> Surprise:
    residual, jacobian = innovate(sensor, belief.mean if point is None else point, stream)
    if point is not None:
        residual = residual + (jacobian * (point - belief.mean)[:, None, :, None]).sum(-1)
    return Surprise(residual, (jacobian[..., None] * belief.root[:, None, :, None]).sum(-2))


def absorb(
    belief: Belief,
    streams: Sequence[Observed],
    surprises: Sequence[Surprise],
    weights: Sequence[Tensor],
) -> Belief:
    """The weighted update of `belief` (B, H), for `weights` (B, J, H) a stream.

    Its sums over rows are taken in the axes of the root, so their order does not matter.
    """
    sums: Tensor | int = 0
    for stream, (residual, slope), weight in zip(streams, surprises, weights, strict=True):
        both = torch.cat([slope, residual[..., None]], -1)
        weighted = weight[..., None, None] * slope
        sums = sums + stream.total((weighted[..., None] * both[..., None, :]).sum(-3))
    assert isinstance(sums, Tensor)
    right = torch.cat([belief.root.mT, sums[..., -1:]], -1)
    solved = _solve_about_identity(sums[..., :-1], right)[0]
    root = solved[..., :-1].mT
    return Belief(belief.mean + (root * solved[..., None, :, -1]).sum(-1), root)


def update(
    model: Model,
    belief: Belief,
    streams: Sequence[Observed],
    surprises: Sequence[Surprise],
    weights: Sequence[Tensor],
) -> Belief:
    """`absorb`, linearised again at each new estimate as often as the model asks."""
    after = absorb(belief, streams, surprises, weights)
    for _ in range(model.iterations - 1):
        surprises = model.confront(streams, belief, after.mean)
        after = absorb(belief, streams, surprises, weights)
    return after


def _solve_about_identity(added: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ `right` (..., D, K) and log |L Lᵀ|, where L Lᵀ = I + `added` (..., D, D)."""
    solved, logs = [], []
    for _ in range(added.shape[-1]):
        pivot = 1 + added[..., :1, :1].clamp_min(0)  # which rounding alone could break
        inverse = pivot.rsqrt()
        column = added[..., 1:, :1] * inverse
        solved.append(right[..., :1, :] * inverse)
        logs.append(pivot[..., 0, 0].log())
        right = right[..., 1:, :] - column * solved[-1]
        added = added[..., 1:, 1:] - column * column.mT
    return torch.cat(solved, -2), torch.stack(logs, -1).sum(-1)
