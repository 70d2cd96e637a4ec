"""Small Gaussians as machine code: at this size a library's call costs more than its work."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np


def compiled(function: Callable[..., Any]) -> Any:
    """`function` as machine code, which is kept on disk where that is possible."""
    jit = partial(numba.njit, function, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return jit(cache=True)
    except RuntimeError:  # a read-only install and home
        return jit()


@compiled
def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The matrices' product."""
    result = np.zeros((len(first), second.shape[1]))
    for row in range(len(first)):
        for inner in range(len(second)):
            factor = first[row, inner]
            if factor != 0:
                for column in range(second.shape[1]):
                    result[row, column] += factor * second[inner, column]
    return result


@compiled
def add_sandwich(total: np.ndarray, outer: np.ndarray, inner: np.ndarray) -> None:
    """Add outer · inner · outerᵀ to `total`, which stays exactly symmetric."""
    half = product(outer, inner)
    for row in range(len(outer)):
        for column in range(row + 1):
            for x in range(len(inner)):
                total[row, column] += half[row, x] * outer[column, x]
            total[column, row] = total[row, column]


@compiled
def add_image(total: np.ndarray, matrix: np.ndarray, vector: np.ndarray, factor: float) -> None:
    """Add factor · matrix · vector to `total`."""
    for row in range(len(total)):
        for column in range(len(vector)):
            total[row] += factor * matrix[row, column] * vector[column]


@compiled
def add_outer(total: np.ndarray, vector: np.ndarray, factor: float) -> None:
    """Add factor · vector · vectorᵀ to `total`."""
    for row in range(len(vector)):
        for column in range(len(vector)):
            total[row, column] += factor * vector[row] * vector[column]


@compiled
def solve(matrix: np.ndarray, right: np.ndarray) -> float:
    """Turn `right` into matrix⁻¹ · right, using `matrix` up. Gives log |matrix|."""
    size, volume = len(matrix), 0.0
    for pivot in range(size):
        best = pivot
        for row in range(pivot, size):
            best = row if abs(matrix[row, pivot]) > abs(matrix[best, pivot]) else best
        top = matrix[best, pivot]
        volume += math.log(abs(top))
        _exchange(matrix, pivot, best, top)
        _exchange(right, pivot, best, top)
        for row in range(size):
            factor = matrix[row, pivot]
            if row != pivot and factor != 0:
                for column in range(pivot, size):
                    matrix[row, column] -= factor * matrix[pivot, column]
                for column in range(right.shape[1]):
                    right[row, column] -= factor * right[pivot, column]
    return volume


@compiled
def _exchange(rows: np.ndarray, pivot: int, best: int, divisor: float) -> None:
    for column in range(rows.shape[1]):
        scaled = rows[best, column] / divisor
        rows[best, column] = rows[pivot, column]
        rows[pivot, column] = scaled


@compiled
def narrowed(covariance: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(covariance⁻¹ + information)⁻¹, of which neither needs an inverse."""
    matrix, result = product(covariance, information), covariance.copy()
    for x in range(len(matrix)):
        matrix[x, x] += 1
    solve(matrix, result)
    return result


@compiled
def update(
    mean: np.ndarray,
    covariance: np.ndarray,
    information: np.ndarray,
    pull: np.ndarray,
    scatter: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Beliefs (B, K, M) after an `inference.Pull`."""
    means, covariances = mean.copy(), covariance.copy()
    for at in np.ndindex(mean.shape[:3]):
        narrow = narrowed(covariance[at], information[at])
        add_image(means[at], narrow, pull[at], 1.0)
        for x, y in np.ndindex(narrow.shape):
            covariances[at][x, y] = narrow[x, y]
        add_sandwich(covariances[at], narrow, scatter[at])
    return means, covariances


@compiled
def blend(
    mean: np.ndarray, covariance: np.ndarray, chance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means (K, Dx) and covariances (K, Dx, Dx) of beliefs (K, M) with `chance` (K, M)."""
    tracks, modes, size = mean.shape
    middle, spread = np.zeros((tracks, size)), np.zeros((tracks, size, size))
    for k, m, x in np.ndindex(tracks, modes, size):
        middle[k, x] += chance[k, m] * mean[k, m, x]
    for k, m, x, y in np.ndindex(tracks, modes, size, size):
        apart = (mean[k, m, x] - middle[k, x]) * (mean[k, m, y] - middle[k, y])
        spread[k, x, y] += chance[k, m] * (covariance[k, m, x, y] + apart)
    return middle, spread


@compiled
def predict(
    mean: np.ndarray,
    covariance: np.ndarray,
    origins: np.ndarray,
    transition: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Beliefs (K, M) a step later. `origins` (M, K, M) are the chances of where each came from."""
    means, covariances = np.zeros(mean.shape), np.empty(covariance.shape)
    for m in range(len(origins)):
        middle, spread = blend(mean, covariance, origins[m])
        for k in range(len(mean)):
            add_image(means[k, m], transition[m], middle[k], 1.0)
            for x, y in np.ndindex(noise.shape[1:]):
                covariances[k, m, x, y] = noise[m, x, y]
            add_sandwich(covariances[k, m], transition[m], spread[k])
    return means, covariances


@compiled
def smooth(
    mean: np.ndarray,
    covariance: np.ndarray,
    transition: np.ndarray,
    noise: np.ndarray,
    information: np.ndarray,
    pull: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The Rauch-Tung-Striebel smoother over N steps, from a prior for the first.

    Each step's `pull` (N, Dx) is its `information` (N, Dx, Dx) times the state that it speaks for.
    """
    means, covariances = np.zeros(pull.shape), np.empty(information.shape)
    # Each step's prediction of the next.
    coming, doubt = np.zeros(pull.shape), noise.copy()
    for row in range(len(pull)):
        narrow, rest = narrowed(covariance, information[row]), pull[row].copy()
        add_image(rest, information[row], mean, -1.0)
        for x, y in np.ndindex(narrow.shape):
            means[row, x] += narrow[x, y] * rest[y] + (x == y) * mean[x]
            covariances[row, x, y] = narrow[x, y]
        mean, covariance = coming[row], doubt[row]
        add_image(mean, transition, means[row], 1.0)
        add_sandwich(covariance, transition, narrow)
    for row in range(len(pull) - 2, -1, -1):
        gain = product(transition, covariances[row])
        solve(doubt[row].copy(), gain)
        gain = gain.T.copy()
        add_image(means[row], gain, means[row + 1], 1.0)
        add_image(means[row], gain, coming[row], -1.0)
        for x, y in np.ndindex(gain.shape):
            doubt[row, x, y] = covariances[row + 1, x, y] - doubt[row, x, y]
        add_sandwich(covariances[row], gain, doubt[row])
    return means, covariances


@compiled
def drop_twins(
    keep: np.ndarray,
    order: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    sizes: np.ndarray,
    periods: np.ndarray,
    alike: float,
) -> None:
    """Do not `keep` (K,) a track that is like one before it in `order` (K,).

    That is a Bhattacharyya distance under `alike`, over its first `sizes` (K,) numbers, which
    repeat after `periods` (Dx,).
    """
    for rank, worse in enumerate(order):
        size = sizes[worse]
        gap, three = np.empty((size, 1)), np.empty((3, size, size))
        for better in order[:rank]:
            near = keep[worse] and keep[better]
            for x in range(size if near else 0):
                apart = mean[worse, x] - mean[better, x]
                gap[x, 0] = apart - np.rint(apart / periods[x]) * periods[x]
                near &= gap[x, 0] ** 2 < 4 * alike * (
                    covariance[worse, x, x] + covariance[better, x, x]
                )
            if not near:
                continue
            for x, y in np.ndindex(size, size):
                three[0, x, y], three[1, x, y] = covariance[worse, x, y], covariance[better, x, y]
                three[2, x, y] = (three[0, x, y] + three[1, x, y]) / 2
            whitened = gap.copy()
            distance = solve(three[2], whitened) / 2
            for x in range(size):
                distance += gap[x, 0] * whitened[x, 0] / 8
            distance -= (solve(three[0], gap) + solve(three[1], gap)) / 4
            keep[worse] = distance >= alike


@compiled
def from_neighbours(ratio: np.ndarray, onset: float, stay: float) -> np.ndarray:
    """The chance (N,) that a two-state chain is on, given the other steps' likelihood `ratio`."""
    chance, on = np.empty(len(ratio)), 0.5
    for row in range(len(ratio)):
        chance[row] = on
        on = onset + (stay - onset) * on * ratio[row] / (on * ratio[row] + 1 - on)
    later = 1.0
    for row in range(len(ratio) - 1, -1, -1):
        chance[row] *= later / (chance[row] * later + 1 - chance[row])
        later *= ratio[row]
        later = (stay * later + 1 - stay) / (onset * later + 1 - onset)
    return chance
