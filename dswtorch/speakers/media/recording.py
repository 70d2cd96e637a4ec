"""A recording: sound, a video or both, checked against the rig that made it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dswtorch.data.folders import natural_order
from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig, read_rig
from dswtorch.speakers.media.frames import Video
from dswtorch.speakers.media.sound import Sound, sound_channels

SOUND_SUFFIXES = (".wav", ".flac", ".ogg", ".aif", ".aiff", ".w64")
VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv", ".avi", ".mpg", ".mpeg", ".webm", ".mts")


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
    audio: str | Path | Sequence[str | Path] | None,
    video: str | Path | None,
    rig: str | Path | Rig,
) -> Recording:
    """Open and check the files, decoding next to nothing.

    With no `audio`, the video's own sound is used if it has a channel for each microphone.
    """
    if audio is None and video is None:
        raise InputError("a recording needs audio=FILE, video=FILE or both")
    rig = rig if isinstance(rig, Rig) else read_rig(rig)
    pictures, camera = None, None
    if video is not None:
        camera = rig.camera(video)
        pictures = Video(video, camera.start_time)
        camera = camera.resized(pictures.size, str(video))
        if audio is None and _has_array_sound(Path(video), rig):
            audio = video
    sound = None if audio is None else _open_sound(audio, rig)
    if sound and pictures and not -pictures.duration < pictures.start_time < sound.duration:
        raise InputError(
            f"{rig.source}: with `start_time: {pictures.start_time:g}` the video "
            f"({pictures.duration:.1f} s) and the sound ({sound.duration:.1f} s) do not overlap"
        )
    return Recording(rig, sound, pictures, camera)


def find_recordings(root: str | Path) -> list[Path]:
    """The folders at or below `root` that hold sound or video files."""
    if not Path(root).is_dir():
        raise InputError(f"{root}: no such folder")
    below = [path for path in Path(root).rglob("*/") if not path.name.startswith(".")]
    folders = [Path(root), *sorted(below, key=lambda path: natural_order(str(path)))]
    if found := [one for one in folders if files_in(one, SOUND_SUFFIXES + VIDEO_SUFFIXES)]:
        return found
    raise InputError(f"{root}: holds no sound or video files")


def open_folder(folder: Path, rig: str | Path | None = None) -> Recording:
    """The recording in `folder`: its sound files are the channels, in the order of their names."""
    videos = files_in(folder, VIDEO_SUFFIXES)
    if len(videos) > 1:
        names = ", ".join(video.name for video in videos)
        raise InputError(f"{folder}: holds several videos ({names}); give each its own folder")
    own_rig = folder / "rig.yaml"
    return open_recording(
        files_in(folder, SOUND_SUFFIXES) or None,
        videos[0] if videos else None,
        own_rig if own_rig.exists() or rig is None else rig,
    )


def files_in(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    files = (file for file in folder.iterdir() if file.suffix.lower() in suffixes)
    shown = (file for file in files if not file.name.startswith("."))
    return sorted(shown, key=lambda file: natural_order(file.name))


def _open_sound(audio: str | Path | Sequence[str | Path], rig: Rig) -> Sound:
    if len(rig.microphones) == 0:
        raise InputError(f"{rig.source}: sound needs an entry `microphones: [[x, y, z], ...]`")
    sound = Sound(audio)
    if sound.channels != len(rig.microphones):
        raise InputError(
            f"{sound.name}: has {sound.channels} channel{'s' * (sound.channels > 1)}, but "
            f"{rig.source} lists {len(rig.microphones)} microphones"
        )
    return sound


def _has_array_sound(video: Path, rig: Rig) -> bool:
    channels, microphones = sound_channels(video), len(rig.microphones)
    if channels and microphones and channels != microphones:
        message = (
            f"{video}: its sound is not used: it has {channels} channel{'s' * (channels > 1)}, "
            f"but {rig.source} lists {microphones} microphones"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return channels == microphones > 0
