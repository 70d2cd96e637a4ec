"""How well a set of tracks follows a set of people.

Every score reads a list of `Frame`s, so the same code serves pixels, metres and degrees.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment, linprog
from scipy.spatial.distance import cdist

from dswtorch.angles import wrap_degrees
from dswtorch.errors import InputError

Distance = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Frame(NamedTuple):
    """Who is there at one time, which tracks are, and how far each is from each."""

    people: np.ndarray  # (N,) labels
    tracks: np.ndarray  # (K,) labels
    distances: np.ndarray  # (N, K)


def euclidean(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Distances (N, K) between points (N, D) and (K, D)."""
    return cdist(first, second)


def arc_degrees(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Distances (N, K) round the circle between angles (N, 1) and (K, 1), all in degrees."""
    return np.abs(wrap_degrees(first - second.T))


def ospa(distances: np.ndarray, cutoff: float, order: float = 1.0) -> float:
    """The optimal sub-pattern assignment distance of two sets, from their distances (N, K).

    Schuhmacher, Vo and Vo (2008): a point with no partner costs `cutoff`.
    """
    fewer, more = sorted(distances.shape)
    if more == 0:
        return 0.0
    costs = np.minimum(distances, cutoff) ** order
    total = costs[linear_sum_assignment(costs)].sum() + cutoff**order * (more - fewer)
    return float((total / more) ** (1 / order))


def omat(distances: np.ndarray, order: float = 1.0) -> float:
    """The optimal mass transfer (Wasserstein) distance of two sets, from their distances (N, K).

    It is not defined when just one set is empty, and is then NaN.
    """
    rows, columns = distances.shape
    if rows == 0 or columns == 0:
        return 0.0 if rows == columns else float("nan")
    costs = distances**order
    copies = np.lcm(rows, columns)
    if copies <= 120:  # equal masses make it an assignment, which is far quicker to solve
        costs = costs.repeat(copies // rows, 0).repeat(copies // columns, 1)
        return float(costs[linear_sum_assignment(costs)].mean() ** (1 / order))
    sums = np.vstack([np.eye(rows).repeat(columns, 1), np.tile(np.eye(columns), rows)])
    masses = np.r_[np.full(rows, 1 / rows), np.full(columns, 1 / columns)]
    return float(linprog(costs.ravel(), A_eq=sums, b_eq=masses).fun ** (1 / order))


def mote(frames: Sequence[Frame], limit: float) -> float:
    """Gehrig's multiple object tracking error: misses and false positives over true positions."""
    errors = positions = 0
    for frame in frames:
        close = frame.distances <= limit
        matches = close[linear_sum_assignment(close, maximize=True)].sum()
        errors += len(frame.people) + len(frame.tracks) - 2 * matches
        positions += len(frame.people)
    return errors / positions if positions else float("nan")


def clear_mot(frames: Sequence[Frame], limit: float) -> dict[str, float]:
    """MOTA, MOTP (the mean distance of the matches), identity switches and IDF1, by motmetrics."""
    try:
        import motmetrics
    except ImportError as error:
        raise InputError("scoring tracks needs motmetrics: pip install 'dswtorch[mot]'") from error

    # Only the accumulator is used: the distance functions of motmetrics 1.4 fail on NumPy 2.
    events = motmetrics.MOTAccumulator(auto_id=True)
    for frame in frames:
        distances = np.where(frame.distances <= limit, frame.distances, np.nan)
        events.update(frame.people, frame.tracks, distances)
    names = {
        "mota": "mota",
        "motp": "motp",
        "idf1": "idf1",
        "switches": "num_switches",
        "misses": "num_misses",
        "false_positives": "num_false_positives",
        "positions": "num_objects",
    }
    with np.errstate(invalid="ignore", divide="ignore"):
        found = motmetrics.metrics.create().compute(
            events, metrics=list(names.values()), return_dataframe=False
        )
    return {ours: float(found[theirs]) for ours, theirs in names.items()}


def summarise(frames: Sequence[Frame], limit: float) -> dict[str, float]:
    """Every score. A match lies within `limit`, and OSPA's cut-off is twice that."""
    transfers = [omat(frame.distances) for frame in frames if frame.distances.size]
    return {
        **clear_mot(frames, limit),
        "mote": mote(frames, limit),
        "ospa": float(np.mean([ospa(frame.distances, 2 * limit) for frame in frames])),
        "omat": float(np.mean(transfers)) if transfers else float("nan"),
    }
