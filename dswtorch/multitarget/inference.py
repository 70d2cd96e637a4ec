"""The JPDAF's step where no gradient is wanted, as machine code. Torch evaluates only the sensors.

Here a track may also not exist, and may move in any of M ways. B scenes, or B steps of one, have
P scans of J measurements for K tracks.
"""

import math
from typing import NamedTuple

import numpy as np

from dswtorch.filters.steps import TINY
from dswtorch.multitarget.beliefs import add_outer, add_sandwich, compiled, product, update
from dswtorch.multitarget.marginals import availability
from dswtorch.multitarget.streams import SMALL, Scans, Stream


class Fit(NamedTuple):
    """Tracks against measurements, in axes where the noise is 1 and the innovations independent."""

    residual: np.ndarray  # (B, P, K, M, J, Dy); NaN with no measurement, or no sight of the track
    jacobian: np.ndarray  # (B, P, K, M, Dy, Dx)
    spread: np.ndarray  # (B, P, K, M, Dy): the track's own share of the innovation's variance
    watched: np.ndarray  # (B, P, K)


class Association(NamedTuple):
    """What one stream's scans say of each track, given that it exists and moves in the way m."""

    shares: np.ndarray  # (B, P, K, M, J): the probability that it made measurement j
    log_ratio: np.ndarray  # (B, K, M): of the scans if it is active, against if it is not
    # (B, K, M): the squared residuals expected after the update, as in EM, times their shares.
    noise: np.ndarray


class Pull(NamedTuple):
    """What measurements add to beliefs (B, K, M), in the terms of `jpdaf.combined_update`."""

    information: np.ndarray  # (B, K, M, Dx, Dx)
    pull: np.ndarray  # (B, K, M, Dx)
    scatter: np.ndarray  # (B, K, M, Dx, Dx)

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Pull":
        """For means of this `shape`."""
        return cls(np.zeros((*shape, shape[-1])), np.zeros(shape), np.zeros((*shape, shape[-1])))

    def add(self, fit: Fit, weight: np.ndarray, shares: np.ndarray) -> None:
        """Add one stream's scans, with `weight` (B, P, K) and `shares` (B, P, K, M, J)."""
        _add_pull(*fit[:3], weight, shares, *self)

    def update(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Beliefs (B, K, M) after the pull."""
        return update(np.ascontiguousarray(mean), np.ascontiguousarray(covariance), *self)


class Probe:
    """Holds tracks against the scans of a `stream`, whose noise must not be singular."""

    def __init__(self, stream: Stream) -> None:
        self.stream, root = stream, stream.sensor.noise.root().detach().double().numpy()
        self._whitening = np.ascontiguousarray(np.linalg.inv(root))
        self._peak = 1 / np.prod(math.sqrt(math.tau) * root.diagonal())

    def fit(self, scans: Scans, mean: np.ndarray, covariance: np.ndarray, point: np.ndarray) -> Fit:
        """Of `scans` (B,) to beliefs (B, K, M), with the sensor linear at `point` (B, K, Dx)."""
        residual, slope, covered = self.stream.linearize(scans, point[:, None])
        watched = np.empty(residual.shape[:3], bool)
        watched[:] = covered if scans.taken is None else covered & scans.taken.numpy()[..., None]
        jacobian = np.empty((*watched.shape, *slope.shape[-2:]))
        jacobian[:] = slope
        parts = residual, jacobian, point[:, :, None] - mean, covariance
        arrays = (np.ascontiguousarray(part, float) for part in parts)
        return Fit._make((*_decouple(*arrays, self._whitening, watched), watched))

    def associate(
        self,
        fit: Fit,
        weight: np.ndarray,
        active: np.ndarray,
        clutter: np.ndarray,
        presence: np.ndarray,
    ) -> Association:
        """As `jpdaf.associate`, for `weight` (B, P, K), `active` (B, K) and `clutter` (B, P, J).

        `presence` (B, K, M) is the probability that a track exists and moves in each way.
        """
        detection, gate = float(self.stream.detection), float(self.stream.gate)
        ratio = _ratios(fit.residual, fit.spread, weight, gate, detection * self._peak / clutter)
        shares, log_ratio = _share(ratio, fit.watched, logit(active), presence, detection)
        return Association(shares, log_ratio, _noise_seen(fit.residual, fit.spread, weight, shares))


def logit(probability: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probability, SMALL) / np.maximum(1 - probability, SMALL))


def sigmoid(log_odds: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


@compiled
def _decouple(
    residual: np.ndarray,
    jacobian: np.ndarray,
    offset: np.ndarray,
    covariance: np.ndarray,
    whitening: np.ndarray,
    watched: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three parts of a `Fit`. The sensor is linear at `offset` from each mean."""
    scenes, scans, tracks, count, size = residual.shape
    shape = scenes, scans, tracks, offset.shape[2]
    residuals = np.full((*shape, count, size), np.nan)
    slopes, spreads = np.zeros((*shape, size, offset.shape[3])), np.zeros((*shape, size))
    for b, p, k, m in np.ndindex(shape):
        if not watched[b, p, k]:
            continue
        slope = product(whitening, jacobian[b, p, k])
        spread, axes = np.zeros((size, size)), whitening.copy()
        add_sandwich(spread, slope, covariance[b, k, m])
        _diagonalise(spread, axes, slope)
        for y in range(size):
            spreads[b, p, k, m, y], shift = spread[y, y], 0.0
            for x in range(slope.shape[1]):
                slopes[b, p, k, m, y, x] = slope[y, x]
                shift += slope[y, x] * offset[b, k, m, x]
            for j in range(count):
                residuals[b, p, k, m, j, y] = shift
                for z in range(size):
                    residuals[b, p, k, m, j, y] += axes[y, z] * residual[b, p, k, j, z]
    return residuals, slopes, spreads


@compiled
def _diagonalise(matrix: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Jacobi's rotations of a symmetric `matrix`, which also turn the rows of two others."""
    turned = True
    while turned:
        turned = False
        for i in range(len(matrix)):
            for j in range(i):
                if abs(matrix[i, j]) > 1e-12 * (1 + abs(matrix[i, i]) + abs(matrix[j, j])):
                    gap, turned = matrix[i, i] - matrix[j, j], True
                    angle = math.atan2(2 * matrix[i, j] * math.copysign(1, gap), abs(gap)) / 2
                    cos, sin = math.cos(angle), math.sin(angle)
                    for rows in (first, second, matrix):
                        for x in range(rows.shape[1]):
                            one, other = rows[i, x], rows[j, x]
                            rows[i, x], rows[j, x] = (
                                cos * one + sin * other,
                                cos * other - sin * one,
                            )
                    for row in matrix:
                        row[i], row[j] = cos * row[i] + sin * row[j], cos * row[j] - sin * row[i]


@compiled
def _ratios(
    residual: np.ndarray, spread: np.ndarray, weight: np.ndarray, gate: float, scale: np.ndarray
) -> np.ndarray:
    """The likelihoods (B, P, K, M, J) in the gate, whose top at noise 1 is `scale` (B, P, J)."""
    ratio = np.zeros(residual.shape[:5])
    for b, p, k, m, j in np.ndindex(ratio.shape):
        noise, gated, squares, volume = 1 / max(float(weight[b, p, k]), TINY), 0.0, 0.0, 1.0
        for y in range(residual.shape[5]):
            square, own = residual[b, p, k, m, j, y] ** 2, spread[b, p, k, m, y]
            gated += square / (min(noise, 1.0) + own)
            squares += square / (noise + own)
            volume *= noise + own
        if gated <= gate:
            ratio[b, p, k, m, j] = scale[b, p, j] * math.exp(-squares / 2) / math.sqrt(volume)
    return ratio


@compiled
def _share(
    ratio: np.ndarray,
    watched: np.ndarray,
    prior: np.ndarray,
    presence: np.ndarray,
    detection: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The first two parts of an `Association`. `prior` (B, K) are the log odds of being active."""
    scenes, scans, tracks, modes, count = ratio.shape
    shares, total = np.zeros(ratio.shape), np.zeros(presence.shape)
    activity = np.empty((tracks, modes))
    for b in range(scenes):
        evidence = np.zeros((scans, tracks, modes))
        for _ in range(min(scans, 2)):
            before = total[b].copy()
            for p in range(scans):
                odds = np.zeros((tracks, count))
                for k in range(tracks):
                    missed = 1.0
                    for m in range(modes):
                        against = math.exp(evidence[p, k, m] - before[k, m] - prior[b, k])
                        activity[k, m] = min(max(1 / (1 + against), SMALL), 1 - SMALL)
                        missed -= detection * presence[b, k, m] * activity[k, m]
                    for m in range(modes):
                        for j in range(count):
                            odds[k, j] += (
                                presence[b, k, m] * activity[k, m] * ratio[b, p, k, m, j] / missed
                            )
                free = availability(odds)
                for k, m in np.ndindex(tracks, modes):
                    likelihood, active = 1 - detection, activity[k, m]
                    for j in range(count):
                        likelihood += ratio[b, p, k, m, j] * free[k, j]
                    scale = active / (1 - active + active * likelihood)
                    for j in range(count):
                        shares[b, p, k, m, j] = ratio[b, p, k, m, j] * free[k, j] * scale
                    own = math.log(max(likelihood, SMALL)) * watched[b, p, k]
                    total[b, k, m] += own - evidence[p, k, m]
                    evidence[p, k, m] = own
    return shares, total


@compiled
def _noise_seen(
    residual: np.ndarray, spread: np.ndarray, weight: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    shown, size = np.zeros((len(shares), shares.shape[2], shares.shape[3])), residual.shape[5]
    for b, p, k, m, j in np.ndindex(shares.shape):
        for y in range(size if shares[b, p, k, m, j] > 0 else 0):
            left = 1 / (1 + weight[b, p, k] * spread[b, p, k, m, y])
            square = (residual[b, p, k, m, j, y] * left) ** 2 + spread[b, p, k, m, y] * left
            shown[b, k, m] += shares[b, p, k, m, j] * square / size
    return shown


@compiled
def _add_pull(
    residual: np.ndarray,
    jacobian: np.ndarray,
    spread: np.ndarray,
    weight: np.ndarray,
    shares: np.ndarray,
    information: np.ndarray,
    pull: np.ndarray,
    scatter: np.ndarray,
) -> None:
    size, state = jacobian.shape[4:]
    gain, one, mean = np.empty(size), np.empty(state), np.empty(state)
    for b, p, k, m in np.ndindex(shares.shape[:4]):
        hit, slope, own = shares[b, p, k, m].sum(), jacobian[b, p, k, m], weight[b, p, k]
        if hit == 0:
            continue
        for y in range(size):
            gain[y] = own / (1 + own * (1 - hit) * spread[b, p, k, m, y])
            add_outer(information[b, k, m], slope[y], hit * gain[y])
        mean[:] = 0
        for j, share in enumerate(shares[b, p, k, m]):
            if share > 0:
                for x in range(state):
                    one[x] = 0
                    for y in range(size):
                        one[x] += slope[y, x] * gain[y] * residual[b, p, k, m, j, y]
                    mean[x] += share * one[x]
                    pull[b, k, m, x] += share * one[x]
                add_outer(scatter[b, k, m], one, share)
        add_outer(scatter[b, k, m], mean, -1.0)
