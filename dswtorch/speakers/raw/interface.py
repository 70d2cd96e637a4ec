"""Structure inference on a raw recording: what `structure` and the command share."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor

from dswtorch.data.table import write_frame
from dswtorch.errors import InputError
from dswtorch.files import atomic_path, refuse_existing
from dswtorch.settings import settings as compose
from dswtorch.speakers.geometry.rig import SPEED_OF_SOUND
from dswtorch.speakers.media.frames import Video
from dswtorch.speakers.media.sound import RATE, Sound, sound_channels
from dswtorch.speakers.raw.audiovisual import AudioVisualModel
from dswtorch.speakers.raw.figure import TITLES, draw
from dswtorch.speakers.raw.recording import prepare, read_pair
from dswtorch.structure.dynamics import check_mode

WIDEST_SPACING = 5.0  # metres; a longer delay does not fit into a frame of sound
TRACK, FIGURE = "track.csv", "structure.png"


def structure(video: str | Path, audio: Any = None, **settings: Any) -> pd.DataFrame:
    """Learn to follow a speaker with no detector or rig, as `dswtorch structure` does.

    Args:
        video: The path of a fixed camera's video.
        audio: Two or more microphones, as for `track`. By default the video's own sound.
        **settings: The command's other keys. Only `output_dir` writes the track and its figure.

    Returns:
        For each frame, the speaker's column `u` with its deviation, and the probability that each
        stream is observing the speaker.
    """
    return infer(compose("structure", video=video, **settings) | {"audio": audio})


def infer(config: Mapping[str, Any]) -> pd.DataFrame:
    mode, width, spacing = config["mode"], config["width"], config["max_spacing"]
    check_mode(mode)
    if not 0 < spacing <= WIDEST_SPACING:
        raise InputError(
            f"max_spacing: must be above 0 and at most {WIDEST_SPACING:g} metres, not {spacing}"
        )
    folder = config["output_dir"] and Path(config["output_dir"])
    for name in (TRACK, FIGURE) if folder else ():
        refuse_existing(folder / name, config["overwrite"])
    video = Video(config["video"])
    times, pictures, sound = recording = prepare(video.frames(), _pair(config), width)
    max_delay = math.ceil(spacing / SPEED_OF_SOUND * RATE)
    try:
        start = AudioVisualModel.initial(pictures, sound, max_delay)
    except InputError as error:
        raise InputError(f"{config['video']}: {error}") from None
    fit = start.fit(pictures, sound, config["passes"])
    modes = TITLES if folder else [mode]
    posteriors = {one: fit.model.infer(pictures, sound, one) for one in modes}

    column, std = fit.model.grid.moments(posteriors[mode].location)
    scale = video.size[0] / width
    columns = {"time": times, "u": (column + 0.5) * scale - 0.5, "u_std": std * scale}
    observing = posteriors[mode].observing.T
    columns.update(zip(("video.observing", "audio.observing"), observing, strict=False))
    track = pd.DataFrame(columns).round(5)
    if folder:
        write_frame(track, folder / TRACK)
        with atomic_path(folder / FIGURE) as draft:
            draw(recording, fit, posteriors).savefig(draft)
    return track


def _pair(config: Mapping[str, Any]) -> Tensor | None:
    audio, channels = config["audio"], config["channels"]
    if audio is None and sound_channels(Path(config["video"])) >= 2:
        audio = config["video"]
    if audio is None or (isinstance(audio, list | str) and not audio):
        return None
    if channels is not None and not isinstance(channels, list):
        raise InputError(f"channels: must be a pair such as [1,4], not {channels}")
    return read_pair(Sound(audio), channels)
