"""Which measurement came from which track: the marginals of the joint association events.

In a joint event each track takes at most one measurement and each measurement at most one track.
Its weight is the product of the odds of its pairs; a track left alone contributes 1.
"""

from collections import defaultdict
from functools import cache
from math import comb, perm

import numpy as np
import torch
from torch import Tensor

# Clusters with more joint events are approximated. Six tracks on six measurements have 13 327.
MAX_EXACT_EVENTS = 15_000
# Below this, enumerating a whole scan is quicker than looking for its clusters.
_FEW_EVENTS = 600
PROPAGATION_ROUNDS = 30
# Stands for the logarithm of 0, which would give NaN when multiplied by 0.
_EXCLUDED = -1e9


def association_probabilities(log_odds: Tensor) -> Tensor:
    """The probability (..., K, J) that track k made measurement j.

    `log_odds` (..., K, J) weighs that pair against the track being missed and the measurement
    being clutter; it is -inf outside the gate. What a row lacks of 1 is the probability of a miss.
    Each gated cluster is exact up to `MAX_EXACT_EVENTS` joint events; a larger one is solved by
    loopy belief propagation (Williams and Lau, 2014), whose cost is linear in K·J.
    """
    *_, tracks, measurements = log_odds.shape
    if log_odds.numel() == 0:
        return log_odds
    scans = log_odds.clamp_min(_EXCLUDED).reshape(-1, tracks, measurements)
    if count_events(tracks, measurements) <= _FEW_EVENTS:
        return _enumerate(scans).view(log_odds.shape)

    probabilities = torch.zeros_like(scans)
    for shape, index in _clusters((scans > _EXCLUDED).cpu().numpy()).items():
        solve = _enumerate if count_events(*shape) <= MAX_EXACT_EVENTS else _propagate
        places = torch.as_tensor(index, device=scans.device)
        probabilities = probabilities.put(places, solve(scans.take(places)))
    return probabilities.view(log_odds.shape)


@cache
def count_events(tracks: int, measurements: int) -> int:
    """How many joint events there are when every pair is inside the gate."""
    return sum(comb(tracks, n) * perm(measurements, n) for n in range(tracks + 1))


def _clusters(gated: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """Flat indices (C, k, j) into `gated` (N, K, J) of its connected parts, by their shape."""
    # Imported here to keep `import dswtorch` light.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    scans, tracks, measurements = gated.shape
    nodes = tracks + measurements
    scan, track, measurement = np.nonzero(gated)
    edges = (scan * nodes + track, scan * nodes + tracks + measurement)
    graph = coo_array((np.ones(len(scan)), edges), shape=(scans * nodes, scans * nodes))
    labels = connected_components(graph, directed=False)[1]

    order = np.argsort(labels, kind="stable")  # within a cluster, tracks come before measurements
    sizes = np.bincount(labels)
    starts = np.cumsum(sizes) - sizes
    heights = np.bincount(labels, np.arange(len(labels)) % nodes < tracks).astype(int)
    by_shape = defaultdict(list)
    for label in np.flatnonzero(sizes > 1):
        by_shape[int(heights[label]), int(sizes[label] - heights[label])].append(starts[label])

    clusters = {}
    for (height, width), firsts in by_shape.items():
        scan, node = np.divmod(order[np.add.outer(firsts, np.arange(height + width))], nodes)
        rows = (scan[:, :height] * tracks + node[:, :height]) * measurements
        clusters[height, width] = rows[:, :, None] + node[:, None, height:] - tracks
    return clusters


@cache
def _events(tracks: int, measurements: int) -> np.ndarray:
    """Every joint event as the pairs it holds: booleans (E, K·J)."""
    choices = np.empty((1, 0), dtype=int)
    for _ in range(tracks):
        free = ~(choices[:, :, None] == np.arange(measurements)).any(1)
        event, choice = np.nonzero(np.c_[free, np.ones(len(free), dtype=bool)])
        choices = np.c_[choices[event], choice]  # the choice `measurements` is a miss
    return (choices[:, :, None] == np.arange(measurements)).reshape(len(choices), -1)


def _enumerate(log_odds: Tensor) -> Tensor:
    events = torch.from_numpy(_events(*log_odds.shape[1:])).to(log_odds)
    return ((log_odds.flatten(1) @ events.T).softmax(-1) @ events).view(log_odds.shape)


def _propagate(log_odds: Tensor) -> Tensor:
    odds = log_odds.clamp_max(30).exp()
    # Summing the others, and not subtracting one's own from the total, keeps small rivals.
    other_tracks, other_measurements = (1 - torch.eye(n).to(odds) for n in odds.shape[1:])
    free = torch.ones_like(odds)
    for _ in range(PROPAGATION_ROUNDS):
        claims = odds / (1 + (odds * free) @ other_measurements)
        free = 1 / (1 + other_tracks @ claims)
    return odds * free / (1 + (odds * free).sum(-1, keepdim=True))
