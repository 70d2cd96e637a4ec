"""Simulated sequence tables: a wandering azimuth, seen by streams that fail in bursts."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dswtorch.angles import wrap_degrees
from dswtorch.data.table import Table
from dswtorch.errors import InputError

CONDITIONS = ("clean", "noisy", "outliers", "gaps", "mixed")
# Streams alternate between two characters: (name, feature, degrees of noise, share of steps seen).
_CHARACTERS = (("audio", "snr_db", 2.5, 0.65), ("video", "symmetry", 0.6, 0.97))
_GROUPS = 5


def _bursts(rng: np.random.Generator, time: np.ndarray, share: float, seconds: float) -> np.ndarray:
    """(T,) true for about `share` of the time, in stretches of about `seconds`."""
    count = int(time[-1] / seconds) + 2
    lengths = rng.gamma(2, seconds / 2, (count, 2)) * [(1 - share) / share, 1]
    lengths[0, 0] *= rng.uniform()
    return np.searchsorted(lengths.cumsum(), time) % 2 == 1


def _path(rng: np.random.Generator, time: np.ndarray, rate: float) -> np.ndarray:
    """(T,) degrees: a speaker who walks, pauses, and may be anywhere on the circle."""
    smoothness = rng.uniform(0.5, 1.5) * rate
    speed = gaussian_filter1d(rng.normal(size=len(time)), smoothness, mode="wrap")
    speed *= rng.uniform(2, 20) * np.sqrt(2 * np.sqrt(np.pi) * smoothness)
    walking = gaussian_filter1d(1.0 - _bursts(rng, time, 0.25, 4), 0.3 * rate)
    return rng.uniform(-180, 180) + np.cumsum(speed * walking) / rate


def _stream(
    rng: np.random.Generator, time: np.ndarray, truth: np.ndarray, index: int, condition: str
) -> dict[str, np.ndarray]:
    name, feature, noise, seen = _CHARACTERS[index % 2]
    name += str(index // 2 + 1) if index > 1 else ""

    def suffers(fault: str) -> np.ndarray:
        return _bursts(rng, time, 0.25, 2) & (condition in (fault, "mixed"))

    level = np.where(suffers("noisy"), rng.uniform(3, 8), 1)
    azimuth = truth + noise * rng.uniform(0.5, 1.5) * level * rng.normal(size=len(time))
    captured = suffers("outliers")  # by a second source that stands still
    rival = truth.mean() + rng.choice([-1, 1]) * rng.uniform(15, 60)
    azimuth += captured * (rival - truth)
    wild = rng.uniform(size=len(time)) < 0.01 * noise
    azimuth[wild] += rng.uniform(-90, 90, wild.sum())
    missing = suffers("gaps") | _bursts(rng, time, 1 - seen, 0.5)
    # The feature is imperfect: noisy, shifted for each sequence, and half blind to a rival.
    quality = -np.log(level) - 0.5 * captured - wild
    quality += rng.normal(0, 0.2) + rng.normal(0, 0.5, len(time))
    reading = 20 + 8 * quality if feature == "snr_db" else np.tanh(0.8 + 0.4 * quality)
    return {
        f"{name}.azimuth_deg": np.where(missing, np.nan, wrap_degrees(azimuth)),
        f"{name}.{feature}": np.where(missing, np.nan, reading),
    }


def simulate(
    sequences: int, *, streams: int = 2, seconds: float = 30.0, rate: float = 15.0, seed: int = 0
) -> list[Table]:
    """`sequences` tables that cycle through the `CONDITIONS`; the same for the same seed."""
    if min(sequences, streams) < 1 or rate <= 0 or seconds * rate < 2:
        raise InputError("the simulator needs at least one sequence, one stream and two steps")
    time = np.arange(round(seconds * rate)) / rate
    tables = []
    for index in range(sequences):
        rng = np.random.default_rng([seed, index])
        take, condition = index // len(CONDITIONS), CONDITIONS[index % len(CONDITIONS)]
        truth = _path(rng, time, rate)
        columns = {"time": time, "truth.azimuth_deg": wrap_degrees(truth)}
        for stream in range(streams):
            columns |= _stream(rng, time, truth, stream, condition)
        name = f"sim{take % _GROUPS + 1}_{condition}_{seed}-{take + 1}"
        tables.append(Table(name, columns, "the simulator"))
    return tables
