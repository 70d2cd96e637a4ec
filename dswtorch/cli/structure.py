"""Learn to follow a speaker from a raw video and two microphones, with no detector or rig."""

import math
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig, ListConfig
from torch import Tensor

from dswtorch.cli.app import command
from dswtorch.data.table import write_frame
from dswtorch.errors import InputError
from dswtorch.files import atomic_path, refuse_existing
from dswtorch.speakers.geometry.rig import SPEED_OF_SOUND
from dswtorch.speakers.media.frames import Video
from dswtorch.speakers.media.sound import RATE, Sound, sound_channels
from dswtorch.speakers.raw.audiovisual import AudioVisualModel
from dswtorch.speakers.raw.figure import TITLES, draw
from dswtorch.speakers.raw.recording import prepare, read_pair
from dswtorch.structure.dynamics import check_mode

WIDEST_SPACING = 5.0  # metres; a longer delay does not fit into a frame of sound


@command("structure")
def main(config: DictConfig) -> None:
    check_mode(config.mode)
    if not 0 < config.max_spacing <= WIDEST_SPACING:
        raise InputError(
            f"max_spacing: must be above 0 and at most {WIDEST_SPACING:g} metres, "
            f"not {config.max_spacing}"
        )
    folder = Path(config.output_dir)
    track_path, figure_path = folder / "track.csv", folder / "structure.png"
    for path in (track_path, figure_path):
        refuse_existing(path, config.overwrite)
    video = Video(config.video)
    times, pictures, sound = recording = prepare(video.frames(), _pair(config), config.width)
    max_delay = math.ceil(config.max_spacing / SPEED_OF_SOUND * RATE)
    try:
        start = AudioVisualModel.initial(pictures, sound, max_delay)
    except InputError as error:
        raise InputError(f"{config.video}: {error}") from None
    fit = start.fit(pictures, sound, config.passes)
    posteriors = {mode: fit.model.infer(pictures, sound, mode) for mode in TITLES}

    column, std = fit.model.grid.moments(posteriors[config.mode].location)
    scale = video.size[0] / config.width
    track = {"time": times, "u": (column + 0.5) * scale - 0.5, "u_std": std * scale}
    observing = posteriors[config.mode].observing.T
    track.update(zip(("video.observing", "audio.observing"), observing, strict=False))
    write_frame(pd.DataFrame(track).round(5), track_path)
    with atomic_path(figure_path) as draft:
        draw(recording, fit, posteriors).savefig(draft)
    shares = zip(("visible", "audible"), observing.mean(1), strict=False)
    summary = ", ".join(f"{name} in {share:.0%}" for name, share in shares)
    print(f"{len(times)} frames{' without sound' if sound is None else ''}: {summary}")
    print(f"Wrote {track_path} and {figure_path}")


def _pair(config: DictConfig) -> Tensor | None:
    audio = config.audio
    if audio is None and sound_channels(Path(config.video)) >= 2:
        audio = config.video
    if not audio:
        return None
    if config.channels is not None and not isinstance(config.channels, ListConfig):
        raise InputError(f"channels: must be a pair such as [1,4], not {config.channels}")
    return read_pair(Sound(audio), config.channels)
