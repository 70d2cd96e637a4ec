"""Who spoke when: the `speaking` column of a tracks table, as turns and as an RTTM file."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dswtorch.files import atomic_path

_PAUSE = 0.5  # seconds of silence that end a turn
_LEAST_SPEECH = 0.15  # seconds; less is a click or a stray direction


class Turn(NamedTuple):
    start: float  # seconds
    end: float
    track: int


def speaker_name(track: int) -> str:
    """What a track is called in an RTTM file, and as a WAV file."""
    return f"speaker{track}"


def speech_turns(tracks: pd.DataFrame, step: float) -> list[Turn]:
    """The turns in order of their start, from rows that each stand for `step` seconds."""
    turns = []
    for track, rows in tracks[tracks["speaking"] > 0.5].groupby("track"):
        times = np.sort(rows["time"].to_numpy())
        for run in np.split(times, np.flatnonzero(np.diff(times) > _PAUSE + step) + 1):
            if len(run) * step >= _LEAST_SPEECH:
                turns.append(Turn(max(run[0] - step / 2, 0), run[-1] + step / 2, int(track)))
    return sorted(turn for turn in turns if turn.end > 0)


def write_rttm(turns: list[Turn], recording: str, path: str | Path) -> None:
    """Write NIST's Rich Transcription Time Marked format, whose fields may hold no space."""
    name = re.sub(r"\s+", "_", recording)
    lines = (
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> {speaker_name(who)} <NA> <NA>\n"
        for start, end, who in turns
    )
    with atomic_path(path) as draft:
        draft.write_text("".join(lines), encoding="utf-8")
