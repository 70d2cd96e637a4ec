"""A speaker who falls silent, and later speaks from the same place, keeps one track number."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

_SAME_AZIMUTH = 10.0  # degrees
_REST = 0.5  # seconds over which a speaker at rest stays within that
_SAME_PLACE = 0.5  # metres, horizontally; doubt about the place widens it


def rejoin(tracks: Iterable[pd.DataFrame]) -> list[pd.DataFrame]:
    """Append each track to the nearest one that came to rest where it begins. The gap gets no rows."""
    chains: list[list[pd.DataFrame]] = []
    ends: list[dict] = []
    for track in sorted(filter(len, tracks), key=lambda track: track["time"].iloc[0]):
        start, end = _terminus(track, 0), _terminus(track, -1)
        distances = [_distance(earlier, start) for earlier in ends]
        if min(distances, default=np.inf) <= 1:
            nearest = int(np.argmin(distances))
            chains[nearest].append(track)
            ends[nearest] = end
        else:
            chains.append([track])
            ends.append(end)
    return [pd.concat(chain) for chain in chains]


def _terminus(track: pd.DataFrame, index: int) -> dict:
    """The first or last row, and whether the speaker was then at rest."""
    row = track.iloc[index].to_dict()
    around = track["azimuth_deg"].to_numpy()[(track["time"] - row["time"]).abs() <= _REST]
    return row | {"at_rest": np.ptp(np.unwrap(around, period=360)) < _SAME_AZIMUTH}


def _distance(end: dict, start: dict) -> float:
    """How far apart two rows are, with 1 the most that one person may be."""
    if end["time"] >= start["time"] or not (end["at_rest"] and start["at_rest"]):
        return np.inf
    turn = abs((start["azimuth_deg"] - end["azimuth_deg"] + 180) % 360 - 180) / _SAME_AZIMUTH
    if "x" not in end:
        return turn
    reach = _SAME_PLACE + end["position_std"] + start["position_std"]
    return max(turn, np.hypot(start["x"] - end["x"], start["y"] - end["y"]) / reach)
