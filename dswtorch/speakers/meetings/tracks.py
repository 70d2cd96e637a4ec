"""The tracks table: a pandas frame with one row per time and speaker.

`time`, `track` and `azimuth_deg` are always there. A tracker adds what it knows: `x`, `y`, `z`,
`<camera>.u` and `<camera>.v` (the mouth; empty when out of view), `speaking`, `<stream>.weight`.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from dswtorch.data.reading import read_frame

REQUIRED = ("time", "track", "azimuth_deg")


def tracks_table(tracks: Iterable[pd.DataFrame], extra: Sequence[str] = ()) -> pd.DataFrame:
    """Join one frame per track, numbering them from 1 in order of appearance.

    `extra` names the columns after the required ones, so that an empty result has them too.
    """
    columns = [*REQUIRED, *extra]
    ordered = sorted((track for track in tracks if len(track)), key=lambda track: track.time.min())
    if not ordered:
        return pd.DataFrame(columns=columns, dtype=float).astype({"track": int})
    table = pd.concat(track.assign(track=number) for number, track in enumerate(ordered, 1))
    return table.reindex(columns=columns).sort_values(["time", "track"], ignore_index=True)


def read_tracks(path: str | Path) -> pd.DataFrame:
    """Read a tracks table, in order of time. `track` comes back as text."""
    return read_frame(path, REQUIRED, text=("track",), allow_empty=True)
