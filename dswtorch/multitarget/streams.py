"""A stream of unlabelled measurements: its model, its data, and how these meet the tracks.

A stream brings P scans a step, such as one for each microphone pair. A scan holds up to J
measurements, of which at most one comes from each of the K tracks.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from dswtorch.errors import InputError
from dswtorch.filters import steps
from dswtorch.filters.steps import Belief
from dswtorch.models.sensors import Sensor

Numbers = TypeVar("Numbers", Tensor, np.ndarray)
# Residuals (B, P, K, J, Dy), Jacobians (B, P, K, Dy, Dx), and whether it `covers` (B, P, K).
Linearization = tuple[np.ndarray, np.ndarray, np.ndarray]

SMALL = 1e-6  # keeps a probability off 0 and 1
_LOG_OF_NO_CLUTTER = -1e4


class Stream(nn.Module):
    """A sensor with a clutter model, and with targets that fall silent or hide.

    Args:
        clutter: false measurements a scan, per unit of the measurement's volume. It may be 0.
        detection: the probability that a scan holds an active target's measurement.
        gate: the largest normalised squared innovation that is considered.
        onset, offset: how often a second a target turns active, and inactive.
        kind: which part of a reliability network judges this stream.
    """

    def __init__(
        self,
        sensor: Sensor,
        clutter: float,
        detection: float = 0.9,
        *,
        gate: float = 16.0,
        onset: float = 0.0,
        offset: float = 0.0,
        kind: str = "",
    ) -> None:
        super().__init__()
        if not (0 < detection <= 1 and gate > 0 and clutter >= 0 and onset >= 0 and offset >= 0):
            raise InputError(
                "a stream needs 0 < detection <= 1, gate > 0, and no negative clutter, onset or "
                f"offset, not {detection=}, {gate=}, {clutter=}, {onset=}, {offset=}"
            )
        self.sensor, self.detection, self.gate, self.kind = sensor, detection, gate, kind
        self.onset, self.offset = onset, offset
        self.log_clutter = math.log(clutter) if clutter else _LOG_OF_NO_CLUTTER

    def covers(self, state: Tensor, geometry: Tensor | None) -> Tensor:
        """Whether the sensor at `geometry` (..., G) can sense `state` (..., Dx) at all: (...)."""
        return torch.ones_like(state[..., 0], dtype=torch.bool)

    def linearize(self, scans: "Scans", state: np.ndarray) -> Linearization:
        """For `scans` (B,) and tracks at `state` (B, 1, K, Dx), where no gradient is wanted."""
        with torch.inference_mode():
            geometry = None if scans.geometry is None else scans.geometry[:, :, None]
            at = torch.from_numpy(state).to(scans.values)
            expected, slope = self.sensor.expect(at, geometry)
            residual = self.sensor.residual(scans.values[:, :, None], expected[..., None, :])
            return residual.numpy(), slope.numpy(), self.covers(at, geometry).numpy()

    def expected_activity(self, activity: Numbers, dt: float) -> Numbers:
        """The probabilities of being active, `dt` seconds after they were `activity`."""
        rate = self.onset + self.offset
        if rate == 0:
            return activity
        return activity + (self.onset / rate - activity) * -math.expm1(-rate * dt)


class Scans(NamedTuple):
    """A stream's data. The leading dimensions are (B, T) for sequences, and (B,) for one step."""

    values: Tensor  # (..., P, J, Dy); NaN pads
    geometry: Tensor | None = None  # (..., P, G), if it is not the sensor's own
    scores: Tensor | None = None  # (..., P, J): the detector's confidence, NaN if unknown
    taken: Tensor | None = None  # (..., P): False where nobody looked, so that nothing was missed

    def at(self, step: int | slice) -> "Scans":
        """Index the time axis."""
        return self.pick(slice(None), step)

    def pick(self, *index: int | slice | Tensor) -> "Scans":
        """Index the leading axes."""
        return Scans._make(None if part is None else part[index] for part in self)


class Pairing(NamedTuple):
    """Every track against every measurement of one step, whitened by the sensor's noise R."""

    residual: Tensor  # (B, P, K, J, Dy)
    slope: Tensor  # (B, P, K, Dy, Dx): R^−½ H S, with P = S Sᵀ
    spread: Tensor  # (B, P, K, Dy, Dy): the track's own share of the innovation's covariance
    possible: Tensor  # (B, P, K, J): the measurement exists, and the sensor covers the track
    watched: Tensor  # (B, P, K): the scan was taken, and the sensor covers the track
    log_normalizer: Tensor  # (): log |2π R|

    def misfit(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Squared innovations (B, P, K, J) under noise R/λ, and log |I + λ spread| (B, P, K)."""
        inverse, log_volume = self.inverse(weight)
        squares = ((self.residual @ inverse) * self.residual).sum(-1)
        return weight[..., None] * squares, log_volume

    def inverse(self, share: Tensor) -> tuple[Tensor, Tensor]:
        """(I + share · spread)⁻¹ for `share` (B, P, K), and log |I + share · spread|."""
        matrix = share[..., None, None] * self.spread
        if matrix.shape[-1] == 1:
            return 1 / (1 + matrix), matrix[..., 0, 0].log1p()
        root = torch.linalg.cholesky_ex(matrix + torch.eye(matrix.shape[-1]).to(matrix))[0]
        return torch.cholesky_inverse(root), 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def pair(stream: Stream, scans: Scans, predicted: Belief, point: Tensor | None = None) -> Pairing:
    """Pair `scans` with `predicted` tracks (B, K), linearised there or at `point` (B, K, Dx)."""
    geometry = None if scans.geometry is None else scans.geometry[:, :, None, None]
    mean = predicted.mean[:, None, :, None]
    state = mean if point is None else point[:, None, :, None]
    # NaN goes before any arithmetic: masked afterwards, it would still reach the gradient.
    exists = scans.values.isfinite().all(-1)
    values = scans.values.where(exists[..., None], 0)[:, :, None]
    innovation = steps.innovate(stream.sensor, state, values, geometry)
    if point is not None:
        innovation = steps.relinearized(innovation, state, mean)
    shape = innovation.residual.shape[:3]
    watched = stream.covers(mean, geometry)[..., 0].expand(shape)
    if scans.taken is not None:
        watched = watched & scans.taken[..., None]
    possible = watched[..., None] & exists[:, :, None]
    slope = innovation.jacobian[..., 0, :, :] @ predicted.root[:, None]
    slope = slope.where(watched[..., None, None], 0)
    residual = innovation.residual.where(possible[..., None], 0)
    return Pairing(residual, slope, slope @ slope.mT, possible, watched, innovation.log_normalizer)
