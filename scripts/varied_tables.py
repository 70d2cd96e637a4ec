"""Simulated azimuths with no reliability columns, over far more cases than any one rig shows.

Each table draws its own rate, motion, noise and faults.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dswtorch.angles import wrap_degrees
from dswtorch.data.table import Table

Rng = np.random.Generator

MOTIONS = ("still", "walk", "steady", "legs", "swing", "seats", "talk")
FAULTS = {  # and the chance that a stream has each
    "outliers": 0.35,
    "gaps": 0.3,
    "bursts": 0.12,
    "coloured": 0.1,
    "tails": 0.15,
    "coarse": 0.15,
    "rival": 0.12,
    "freeze": 0.06,
    "drift": 0.04,
    "offset": 0.08,
    "late": 0.08,
}
_NEED_A_WITNESS = ("freeze", "drift", "offset", "late")  # a lone stream cannot be caught at these


def _between(rng: Rng, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def wander(time: np.ndarray, seconds: float, rng: Rng) -> np.ndarray:
    """(T,) noise of unit size that is smooth over `seconds`."""
    width = max(seconds * len(time) / time[-1], 0.3)
    noise = gaussian_filter1d(rng.normal(size=len(time)), width, mode="wrap")
    return noise * np.sqrt(2 * np.sqrt(np.pi) * width)


def _stretches(rng: Rng, time: np.ndarray, seconds: float, share: float = 0.5) -> np.ndarray:
    """(T,) the number of each row's stretch. Odd ones last about `seconds`, and fill `share`."""
    lengths = rng.gamma(3, seconds / 3, (int(time[-1] / seconds) + 3, 2)) * [(1 - share) / share, 1]
    lengths[0, 0] *= rng.uniform(0.3, 1)
    return np.searchsorted(lengths.cumsum(), time)


def _path(rng: Rng, time: np.ndarray, motion: str) -> np.ndarray:
    dt, slow = np.diff(time, prepend=0), max(1.0, 8 * float(np.median(np.diff(time))))
    speed, legs = _between(rng, 2, 70) / slow, _stretches(rng, time, _between(rng, 1.5, 10) * slow)
    match motion:
        case "walk":
            velocity = speed / 2 * wander(time, _between(rng, 0.4, 3) * slow, rng)
            if rng.random() < 0.5:
                velocity *= gaussian_filter1d(1.0 - legs % 2, 0.3 / np.median(dt))
        case "steady":
            velocity = np.full_like(time, speed * rng.choice([-1, 1]))
        case "legs":
            moving = rng.random(legs[-1] + 1) < rng.choice([0.6, 1])
            velocity = (speed * rng.uniform(-1.5, 1.5, legs[-1] + 1) * moving)[legs]
        case "swing":
            velocity = speed * np.cos(time * _between(rng, 0.15, 2) / slow + rng.uniform(0, 6.3))
        case _:
            velocity = _between(rng, 0.05, 2) * wander(time, 0.7, rng) * (rng.random() < 0.4)
    path = rng.uniform(-180, 180) + np.cumsum(velocity * dt)
    if motion == "seats" or rng.random() < 0.1:
        turn = _stretches(rng, time, _between(rng, 2, 25) * slow)
        path += rng.uniform(-180, 180, turn[-1] + 1)[turn]
    if motion == "talk":  # a few people take turns, so the target returns to where it was
        turn = _stretches(rng, time, _between(rng, 1.5, 10) * slow)
        seats = rng.uniform(-1, 1, rng.integers(2, 5)) * rng.choice([60, 180])
        path += seats[rng.integers(1, len(seats), turn[-1] + 1).cumsum() % len(seats)][turn]
    return path


def _stream(rng: Rng, time: np.ndarray, truth: np.ndarray, faults: set[str]) -> np.ndarray:
    rows, noise = len(time), _between(rng, 0.15, 14)

    def spells(share: float, shortest: float, longest: float) -> np.ndarray:
        return _stretches(rng, time, _between(rng, shortest, longest), share) % 2 == 1

    error = rng.standard_t(3, rows) * 0.7 if "tails" in faults else rng.normal(size=rows)
    if "coloured" in faults:
        error = rng.uniform(0.3, 1) * error + 0.7 * wander(time, _between(rng, 0.05, 1), rng)
    if "bursts" in faults:
        error *= np.where(spells(0.25, 1, 5), rng.uniform(2, 8), 1)
    seen = np.interp(time - _between(rng, 0.03, 0.5) * ("late" in faults), time, truth)
    onset = np.searchsorted(time, rng.uniform(0.15, 0.8) * time[-1])
    broken = (time >= time[onset]) & (time < time[onset] + _between(rng, 3, 60))
    if "offset" in faults:
        seen += rng.normal() * _between(rng, 0.3, 20)
    if "drift" in faults:
        seen += broken * (time - time[onset]) * rng.choice([-1, 1]) * _between(rng, 1, 10)
    if "rival" in faults:
        rival = truth[onset] + rng.choice([-1, 1]) * _between(rng, 10, 170)
        long = "witness" in faults and rng.random() < 0.4
        longest = 4 if "witness" in faults else 0.5
        seen = np.where(
            broken if long else spells(rng.uniform(0.05, 0.25), 0.2, longest), rival, seen
        )
    if "freeze" in faults:
        seen[broken] = truth[onset]
    seen += noise * error
    if "freeze" in faults and rng.random() < 0.5:
        seen[broken] = seen[onset]
    if "outliers" in faults:
        wild, reach = rng.random(rows) < rng.uniform(0.01, 0.4), rng.choice([60, 180, 180])
        seen = np.where(wild, truth + rng.uniform(-reach, reach, rows), seen)
    if "coarse" in faults:
        step = rng.choice([1, 2, 3, 5, 10])
        seen = np.round(seen / step) * step
    missing = rng.random(rows) < rng.choice([0, 0, rng.uniform(0, 0.6)])
    if "gaps" in faults:
        missing |= spells(rng.uniform(0.1, 0.5), 0.3, 5)
    return np.where(missing, np.nan, wrap_degrees(seen))


def varied_table(seed: int, rows: int = 500) -> Table:
    """Named `<motion>_<faults>_<seed>`."""
    rng = np.random.default_rng([11, seed])
    steps = np.full(
        rows, 1 / (_between(rng, 4, 40) if rng.random() < 0.85 else _between(rng, 1, 100))
    )
    time = np.cumsum(steps * (rng.uniform(0.4, 1.6, rows) if rng.random() < 0.15 else 1))
    motion = MOTIONS[seed % len(MOTIONS)]
    truth = _path(rng, time, motion)
    streams = [["audio"], ["video"], ["audio", "video"]][rng.choice(3, p=[0.27, 0.27, 0.46])]
    columns, named = {"time": time}, set()
    # On a rig that is badly aligned, the gap between the streams is all that shows it.
    misaligned = _between(rng, 0.3, 3) * (len(streams) > 1 and rng.random() < 0.2)
    for index, stream in enumerate(rng.permutation(streams)):
        faults = {fault for fault, chance in FAULTS.items() if rng.random() < chance}
        # Only the second of two streams has the faults that need the first as a witness.
        faults = faults | {"witness"} if index else faults - set(_NEED_A_WITNESS)
        columns[f"{stream}.azimuth_deg"] = _stream(
            rng, time, truth + misaligned * rng.normal(), faults
        )
        named |= faults - {"witness"}
    known = np.isfinite([columns[f"{s}.azimuth_deg"] for s in streams]).any(0).cumsum() > 0
    columns["truth.azimuth_deg"] = np.where(known, wrap_degrees(truth), np.nan)
    return Table(f"{motion}_{'+'.join(sorted(named)) or 'clean'}_{seed}", columns)
