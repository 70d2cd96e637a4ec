"""A recording: sound, a video or both, checked against the rig that made it."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from dswtorch.data.folders import natural_order
from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig, RigLike, as_rig
from dswtorch.speakers.media.containers import track_channels
from dswtorch.speakers.media.frames import HeldVideo, Video
from dswtorch.speakers.media.pcm import Stated
from dswtorch.speakers.media.sound import Audio, Sound

SOUND_SUFFIXES = (".wav", ".flac", ".ogg", ".aif", ".aiff", ".w64", ".rf64", ".caf")
_LAST_RESORT = (".opus", ".raw", ".pcm")  # often copies of a file beside them
VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv", ".avi", ".mpg", ".mpeg", ".webm", ".mts")

Pictures: TypeAlias = str | Path | tuple[Any, Any]  # a file, or pictures and their pace


@dataclass(frozen=True, eq=False)
class Recording:
    rig: Rig
    sound: Sound | None  # a channel for each of the rig's microphones
    video: Video | None
    camera: Camera | None  # the video's camera, at the video's size

    @property
    def name(self) -> str:
        if self.video is not None:
            return str(self.video.path)
        return self.sound.name if self.sound else ""


def open_recording(
    audio: Audio | None, video: Pictures | None, rig: RigLike, stated: Stated | None = None
) -> Recording:
    """Open and check the files, decoding next to nothing.

    With no `audio`, the video's own sound is used if it has a channel for each microphone.
    `stated` describes sound that has no header.
    """
    if audio is None and video is None:
        raise InputError("a recording needs audio=FILE, video=FILE or both")
    rig = as_rig(rig)
    pictures, camera = (None, None) if video is None else open_video(video, rig)
    if (
        audio is None
        and isinstance(video, str | os.PathLike)
        and _has_array_sound(Path(video), rig)
    ):
        audio = video
    sound = None if audio is None else _open_sound(audio, rig, stated)
    if sound and pictures and not -pictures.duration < pictures.start_time < sound.duration:
        raise InputError(
            f"{rig.source}: with `start_time: {pictures.start_time:g}` the video "
            f"({pictures.duration:.1f} s) and the sound ({sound.duration:.1f} s) do not overlap"
        )
    return Recording(rig, sound, pictures, camera)


def open_video(video: Pictures, rig: Rig) -> tuple[Video, Camera]:
    """The video on the audio clock, and its camera at the video's size."""
    if isinstance(video, str | os.PathLike):
        camera = rig.camera(video)
        pictures = Video(video, camera.start_time)
    elif isinstance(video, tuple | list) and len(video) == 2 and not isinstance(video[0], str):
        camera = rig.camera("video")
        pictures = HeldVideo(video[0], video[1], camera.start_time)
    else:
        raise InputError("video: expected one path, or (pictures, frames a second)")
    return pictures, pictures.fit(camera)


def find_recordings(root: str | Path) -> list[Path]:
    """The folders at or below `root` that hold sound or video files."""
    if not Path(root).is_dir():
        raise InputError(f"{root}: no such folder")
    below = [path for path in Path(root).rglob("*/") if not path.name.startswith(".")]
    folders = [Path(root), *sorted(below, key=lambda path: natural_order(str(path)))]
    if found := [one for one in folders if sound_files(one) + files_in(one, VIDEO_SUFFIXES)]:
        return found
    raise InputError(f"{root}: holds no sound or video files")


def open_folder(
    folder: Path,
    rig: str | Path | None = None,
    stated: Stated | None = None,
    channels: Sequence[int] | None = None,
) -> Recording:
    """The recording in `folder`: its sound files are the channels, in the order of their names."""
    videos = files_in(folder, VIDEO_SUFFIXES)
    if len(videos) > 1:
        names = ", ".join(video.name for video in videos)
        raise InputError(f"{folder}: holds several videos ({names}); give each its own folder")
    own_rig = folder / "rig.yaml"
    return open_recording(
        sound_files(folder) or None,
        videos[0] if videos else None,
        as_rig(own_rig if own_rig.exists() or rig is None else rig, channels),
        stated,
    )


def sound_files(folder: Path) -> list[Path]:
    return files_in(folder, SOUND_SUFFIXES) or files_in(folder, _LAST_RESORT)


def files_in(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    files = (file for file in folder.iterdir() if file.suffix.lower() in suffixes)
    shown = (file for file in files if not file.name.startswith("."))
    return sorted(shown, key=lambda file: natural_order(file.name))


def _open_sound(audio: Audio, rig: Rig, stated: Stated | None) -> Sound:
    rig.check_hears()
    sound = Sound(audio, stated)
    if sound.has_further_tracks and not rig.suits(sound.channels):
        sound = Sound(audio, stated, every_track=True)  # a camera's track for each microphone
    return sound.only(rig.microphone_channels(sound.channels, sound.name))


def _has_array_sound(video: Path, rig: Rig) -> bool:
    tracks = track_channels(video)
    if not tracks or not len(rig.microphones):
        return False
    if rig.suits(tracks[0]) or rig.suits(sum(tracks)):
        return True
    message = f"{video}: its sound is not used: it {rig.mismatch(sum(tracks))}"
    warnings.warn(message, InputWarning, stacklevel=3)
    return False
