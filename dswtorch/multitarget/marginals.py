"""`association.py` without gradients, as machine code."""

import numpy as np

from dswtorch.multitarget.association import MAX_EXACT_EVENTS, PROPAGATION_ROUNDS
from dswtorch.multitarget.beliefs import compiled


@compiled
def availability(odds: np.ndarray) -> np.ndarray:
    """How far (K, J) the other tracks leave measurement j to track k, given `odds` (K, J).

    A track's association probabilities are in the ratio of odds × availability, to 1 for a miss.
    """
    tracks, measurements = odds.shape
    free, done = np.ones(odds.shape), np.zeros(tracks + measurements, np.bool_)
    rows, columns = np.empty(tracks, np.int64), np.empty(measurements, np.int64)
    for first in range(tracks):
        if done[first]:
            continue
        height, width = _cluster(odds, first, done, rows, columns)
        if height > 1 and _count_events(height, width) <= MAX_EXACT_EVENTS:
            _enumerate(odds, rows[:height], columns[:width], free)
        elif height > 1:
            _propagate(odds, rows[:height], columns[:width], free)
    return free


@compiled
def _cluster(
    odds: np.ndarray, first: int, done: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[int, int]:
    """Put all that gates connect with track `first` into `rows` and `columns`, and count it."""
    tracks, measurements = odds.shape
    rows[0], done[first] = first, True
    visited, height, width = 0, 1, 0
    while visited < height:
        for j in range(measurements):
            if odds[rows[visited], j] > 0 and not done[tracks + j]:
                columns[width], done[tracks + j] = j, True
                width += 1
                for k in range(tracks):
                    if odds[k, j] > 0 and not done[k]:
                        rows[height], done[k] = k, True
                        height += 1
        visited += 1
    return height, width


@compiled
def _count_events(tracks: int, measurements: int) -> float:
    total = term = 1.0
    for pairs in range(min(tracks, measurements)):
        term *= (tracks - pairs) * (measurements - pairs) / (pairs + 1)
        total += term
    return total


@compiled
def _enumerate(odds: np.ndarray, rows: np.ndarray, columns: np.ndarray, free: np.ndarray) -> None:
    """Walk the tree of joint events depth first. The choice `width` is a miss."""
    height, width = len(rows), len(columns)
    mass, taken = np.zeros((height, width + 1)), np.zeros(width + 1, np.bool_)
    choice, product = np.zeros(height, np.int64), np.ones(height + 1)
    depth = 0
    while depth >= 0:
        j = choice[depth]
        if j > width:
            choice[depth] = 0
            depth -= 1
            taken[choice[depth]] = False
            choice[depth] += 1
            continue
        factor = 1.0 if j == width else 0.0 if taken[j] else odds[rows[depth], columns[j]]
        product[depth + 1] = product[depth] * factor
        if factor > 0 and depth < height - 1:
            taken[j] = True
            depth += 1
            continue
        if factor > 0:
            for k in range(height):
                mass[k, choice[k]] += product[height]
        choice[depth] += 1
    for k in range(height):
        for j in range(width):
            if odds[rows[k], columns[j]] > 0:
                free[rows[k], columns[j]] = mass[k, j] / mass[k, width] / odds[rows[k], columns[j]]


@compiled
def _propagate(odds: np.ndarray, rows: np.ndarray, columns: np.ndarray, free: np.ndarray) -> None:
    claims = np.zeros(odds.shape)
    for _ in range(PROPAGATION_ROUNDS):
        for k in rows:
            total = 0.0
            for j in columns:
                total += odds[k, j] * free[k, j]
            for j in columns:
                claims[k, j] = odds[k, j] / (1 + max(total - odds[k, j] * free[k, j], 0.0))
        for j in columns:
            total = 0.0
            for k in rows:
                total += float(claims[k, j])
            for k in rows:
                free[k, j] = 1 / (1 + max(total - float(claims[k, j]), 0.0))
