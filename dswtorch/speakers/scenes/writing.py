"""A rendered scene as a folder that `dswtorch track` and `dswtorch extract` read."""

import shutil
import tempfile
from pathlib import Path

import soundfile

from dswtorch.data.table import write_frame
from dswtorch.speakers.geometry.rig import write_rig
from dswtorch.speakers.media.sound import RATE
from dswtorch.speakers.media.writing import write_video
from dswtorch.speakers.scenes.acoustics import render_sound
from dswtorch.speakers.scenes.pictures import render_frames
from dswtorch.speakers.scenes.scene import Scene


def write_scene(scene: Scene, folder: str | Path) -> None:
    """Write `audio.wav`, `video.mp4`, `rig.yaml` and `truth.csv`, all or none.

    With several cameras, each video has its camera's name.
    """
    folder, cameras = Path(folder), scene.rig.cameras
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder.parent) as name:
        draft = Path(name)
        if len(scene.rig.microphones):
            soundfile.write(draft / "audio.wav", render_sound(scene).T, RATE)
        for name, camera in cameras.items():
            video = draft / f"{name if len(cameras) > 1 else 'video'}.mp4"
            write_video(video, render_frames(scene, camera), scene.fps)
        write_rig(scene.rig, draft / "rig.yaml")
        write_frame(scene.truth().round(5), draft / "truth.csv")
        folder.mkdir(exist_ok=True)
        for file in draft.iterdir():
            shutil.move(file, folder / file.name)
