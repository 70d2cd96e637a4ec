"""One WAV file a speaker, by a beamformer that follows their track."""

from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
from torch import Tensor

from dswtorch.errors import InputError
from dswtorch.files import atomic_path
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.sound import RATE
from dswtorch.speakers.voices.beamformer import Route, Voice, beamform
from dswtorch.speakers.voices.turns import speaker_name

_DISTANCE = 2.0  # metres at which a speaker is put when only the azimuth is known


def separate(
    sound: Tensor, rig: Rig, tracks: pd.DataFrame, method: str = "mvdr", rate: float = RATE
) -> dict[int, Voice]:
    """The voice of each of the `tracks`, from the microphones' `sound` (C, N)."""
    routes = {int(track): _route(rows, rig) for track, rows in tracks.groupby("track")}
    return dict(zip(routes, beamform(sound, rate, rig, list(routes.values()), method), strict=True))


def check_voices_folder(folder: str | Path, overwrite: bool) -> None:
    """Stop before any work is done if `write_voices` would replace something without consent."""
    if Path(folder).exists() and not Path(folder).is_dir():
        raise InputError(f"{folder}: is a file; name a folder for the voices")
    if not overwrite and (found := _voice_files(Path(folder))):
        raise InputError(
            f"{found[0]}: already exists; choose another folder or pass overwrite=true"
        )


def write_voices(voices: dict[int, Voice], length: int, folder: str | Path) -> None:
    """Write `speaker<track>.wav`, each `length` samples long, in place of an earlier run's."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    stale = set(_voice_files(folder))
    for track, (start, samples) in voices.items():
        whole = np.pad(samples.numpy(force=True), (start, length - start - len(samples)))
        path = folder / f"{speaker_name(track)}.wav"
        with atomic_path(path) as draft:
            soundfile.write(draft, whole / max(np.abs(whole).max(), 1), RATE, "PCM_16")
        stale.discard(path)
    for path in stale:  # they would pass for speakers of this recording
        path.unlink()


def _voice_files(folder: Path) -> list[Path]:
    numbered = (path for path in folder.glob("speaker*.wav") if path.stem[7:].isdecimal())
    return sorted(numbered)


def _route(rows: pd.DataFrame, rig: Rig) -> Route:
    rows = rows.sort_values("time")
    azimuth = np.radians(rows["azimuth_deg"].to_numpy())
    level = rig.centre + _DISTANCE * np.column_stack(
        [np.cos(azimuth), np.sin(azimuth), 0 * azimuth]
    )
    known = rows.reindex(columns=[*"xyz"]).to_numpy(float)
    return Route(rows["time"].to_numpy(), np.where(np.isnan(known).any(1)[:, None], level, known))
