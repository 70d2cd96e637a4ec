"""Accuracy of the raw audiovisual model on rendered scenes, and on the real kavloc video.

Run from the project's root: python -m benchmarks.structure_scenes
"""

import math
import os
from pathlib import Path

import numpy as np
import torch

from dswtorch.data.table import read_table
from dswtorch.speakers.media.frames import Video
from dswtorch.speakers.raw.audiovisual import AudioVisualModel
from dswtorch.speakers.raw.recording import prepare
from dswtorch.speakers.scenes.acoustics import render_sound
from dswtorch.speakers.scenes.pictures import render_frames
from tests.speakers.raw.walk import FOV, score, walk

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
SEEDS = range(10, 15)
CONDITIONS = {
    "plain": {},
    "bystander": {"bystander": True},
    "T60 0.5 s, SNR 15 dB": {"t60": 0.5, "snr_db": 15.0},
}


def run(scene):
    _, pictures, sound = prepare(render_frames(scene), torch.as_tensor(render_sound(scene)))
    model = AudioVisualModel.initial(pictures, sound).fit(pictures, sound).model
    for mode in ("fusion", "frame", "filter", "smooth"):
        posterior = model.infer(pictures, sound, mode)
        columns = model.grid.moments(posterior.location)[0]
        errors, right = score(scene, columns, pictures.shape[-1], posterior.observing)
        yield mode, [*errors, *right]


def rendered():
    print("RMSE in degrees while talking, hidden and silent; right visibility and audibility")
    for name, settings in CONDITIONS.items():
        runs = [dict(run(walk(seed, **settings))) for seed in SEEDS]
        for mode in runs[0]:
            print(f"{name:22}{mode:8}", np.mean([one[mode] for one in runs], 0).round(2))
        print("  scenes with both 90 % right:", sum(min(one["smooth"][3:]) >= 0.9 for one in runs))


def kavloc():
    _, pictures, _ = prepare(Video(DATA / "kavloc" / "video.m4v").frames(), None)
    model = AudioVisualModel.initial(pictures, None).fit(pictures, None).model
    posterior = model.infer(pictures, None, "smooth")
    across = 1 - 2 * (model.grid.moments(posterior.location)[0] + 0.5) / pictures.shape[-1]
    azimuth = (across * math.tan(FOV / 2)).atan().rad2deg().numpy()[45:]
    truth = read_table(DATA / "kavloc" / "kavloc.csv").columns["truth.azimuth_deg"][45:]
    print(
        f"kavloc: visible in {posterior.observing.mean():.1%}, RMSE "
        f"{np.sqrt(np.mean((azimuth - truth) ** 2)):.2f}°, {np.std(azimuth - truth):.2f}° about "
        f"the offset (the truth's spread is {truth.std():.2f}°), correlation "
        f"{np.corrcoef(azimuth, truth)[0, 1]:.2f}"
    )


if __name__ == "__main__":
    rendered()
    if (DATA / "kavloc").is_dir():
        kavloc()
