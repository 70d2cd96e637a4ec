"""With hindsight, two tracks of one speaker become one.

That is when one takes over from the other, or when a speaker at rest falls silent and later speaks
from the same place.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dswtorch.angles import wrap_degrees

_SAME_AZIMUTH = 12.0  # degrees
_SAME_PLACE = 0.5  # metres, horizontally; doubt about the place widens it
_REST = 1.0  # seconds over which a speaker at rest keeps the same azimuth
_OVERLAP, _HANDOVER = 1.0, 0.3  # seconds by which a successor may be early, and late


def rejoin(
    tracks: Iterable[pd.DataFrame], times: np.ndarray, patience: float
) -> list[pd.DataFrame]:
    """Append each track to the nearest one that ends where it begins.

    A gap of up to `patience` seconds gets a row at each of `times`; a longer one gets none.
    """
    chains: list[list[pd.DataFrame]] = []
    ends: list[dict] = []
    for track in sorted(filter(len, tracks), key=lambda track: track["time"].iloc[0]):
        start, end = _terminus(track, 0), _terminus(track, -1)
        distances = [_distance(earlier, start, track) for earlier in ends]
        if min(distances, default=np.inf) > 1:
            chains.append([track])
            ends.append(end)
            continue
        nearest = int(np.argmin(distances))
        chain, rest = chains[nearest], track[track["time"] > ends[nearest]["time"]]
        if start["time"] - ends[nearest]["time"] <= patience:
            chain.append(_bridge(chain[-1].iloc[-1], rest.iloc[0], times))
        chain.append(rest)
        ends[nearest] = end
    return [pd.concat(chain) for chain in chains]


def _terminus(track: pd.DataFrame, index: int) -> dict:
    """The first or last row, and where the speaker then rested: NaN if moving."""
    row = track.iloc[index].to_dict()
    around = track["azimuth_deg"].to_numpy()[(track["time"] - row["time"]).abs() <= _REST]
    around = np.unwrap(around, period=360)
    at_rest = np.ptp(np.percentile(around, [15, 85])) < _SAME_AZIMUTH
    return row | {"rest_deg": np.median(around) if at_rest else np.nan}


def _distance(end: dict, start: dict, track: pd.DataFrame) -> float:
    """How far `track` begins from an earlier `end`, with 1 the most that one person may."""
    gap = start["time"] - end["time"]
    if gap < -_OVERLAP or track["time"].iloc[-1] <= end["time"]:
        return np.inf
    turn = abs(wrap_degrees(start["rest_deg"] - end["rest_deg"]))
    if gap <= _HANDOVER:
        start = track[track["time"] > end["time"]].iloc[0].to_dict()
        turn = np.fmin(turn, abs(wrap_degrees(start["azimuth_deg"] - end["azimuth_deg"])))
    if np.isnan(turn):
        return np.inf
    if "x" not in end:
        return turn / _SAME_AZIMUTH
    reach = _SAME_PLACE + min(end["position_std"], start["position_std"])
    return max(turn / _SAME_AZIMUTH, np.hypot(start["x"] - end["x"], start["y"] - end["y"]) / reach)


def _bridge(end: pd.Series, start: pd.Series, times: np.ndarray) -> pd.DataFrame:
    """Rows in a straight line between two, during which nothing was sensed."""
    between = times[(times > end["time"]) & (times < start["time"])]
    change = start - end
    change["azimuth_deg"] = wrap_degrees(change["azimuth_deg"])
    share = (between - end["time"]) / change["time"]
    rows = pd.DataFrame(end.to_numpy() + np.outer(share, change), columns=end.index)
    unsensed = {name: 0.0 for name in rows if name == "speaking" or name.endswith(".weight")}
    return rows.assign(time=between, azimuth_deg=wrap_degrees(rows["azimuth_deg"]), **unsensed)
