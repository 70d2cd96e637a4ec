"""A stream as a tracker with a life cycle uses it, and how the tracks weigh it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.steps import Belief
from dswtorch.multitarget.clutter import ClutterMap
from dswtorch.multitarget.inference import Probe
from dswtorch.multitarget.jpdaf import Weigher
from dswtorch.multitarget.streams import Scans, Stream, pair

# One step's scans (1,), and how far each measurement (P, J) is free, to means and covariances (N,).
Start = Callable[[Scans, np.ndarray], tuple[np.ndarray, np.ndarray]]
# None lets each track tune its own weights.
Weights = Weigher | float | None

SENSED = 0.5  # the probability from which a track counts as measured
TUNING_S = 2.0  # seconds of measurements that a self-tuned weight rests on
_LIGHTEST, _HEAVIEST = 0.15, 2.0


@dataclass(frozen=True, eq=False)
class Sense:
    """One stream of a recording."""

    stream: Stream
    clutter: ClutterMap
    start: Start | None
    # What a scan is worth, up to 1, beside those before it, whose errors it shares.
    novelty: float = 1.0
    # The same for the evidence that a track exists, which all scans of a step give together.
    credit: float = 1.0
    # The variance that a new track expects of it, over its stated one.
    noise: float = 1.0

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.stream)


def tuned(noise: np.ndarray) -> np.ndarray:
    """The weights of streams that have shown `noise` times their stated variance."""
    return 1 / np.minimum(np.maximum(noise, 1 / _HEAVIEST), 1 / _LIGHTEST)


def weigh(
    weights: Weights,
    sense: Sense,
    scans: Scans,
    beliefs: tuple[np.ndarray, np.ndarray],
    active: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """(B, P or 1, K) for `scans` (B,) and tracks (B, K), that have shown `noise` (B, K)."""
    if weights is None:
        return tuned(noise)[:, None]
    if isinstance(weights, int | float):
        return np.full_like(noise, weights)[:, None]
    with torch.inference_mode():
        pairing = pair(sense.stream, scans, Belief.of(Gaussian(*map(torch.from_numpy, beliefs))))
        given = weights(sense.stream, scans, pairing, torch.from_numpy(active)).numpy()
    # Training has already lowered them for the errors that scans share, as the update will again.
    return given / sense.novelty
