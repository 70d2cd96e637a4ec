"""The scenes on which the default checkpoint is trained: drawn people before random rigs."""

import math
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from dswtorch.data.table import Table
from dswtorch.errors import InputWarning
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.media.recording import open_folder
from dswtorch.speakers.scenes.actors import synthetic_actor
from dswtorch.speakers.scenes.scripts import random_scene
from dswtorch.speakers.scenes.writing import write_scene
from dswtorch.speakers.single.extraction import measure
from dswtorch.speakers.single.truth import read_truth, with_truth

DURATION = 20.0
_FILMED = ("clean", "mixed", "noise", "distractor", "interferer", "occlusion", "mixed")
_HEARD = ("clean", "noise", "clean", "interferer", "noise")


def scene_table(number: int) -> Table:
    """Render and measure one scene. Those with an even `number` have a camera."""
    rng, filmed = np.random.default_rng(number), number % 2 == 0
    conditions = _FILMED if filmed else _HEARD
    condition = conditions[number // 2 % len(conditions)]
    rig = Rig(_microphones(rng))
    if filmed:
        fov, pitch = np.radians(rng.uniform([50, 0], [85, 10]))
        rig = replace(rig, cameras={"cam1": Camera.from_fov(fov, (320, 240), pitch=pitch)})
    actors = [synthetic_actor(1000 + 2 * number + k, turning=rng.uniform(0.2, 1)) for k in (0, 1)]
    fps = rng.choice([10.0, 15.0, 25.0], p=[0.4, 0.45, 0.15])
    scene = random_scene(rig, actors, condition, DURATION, fps, number, rng.random() < 0.85)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # a speaker may never come into view
        write_scene(scene, folder)
        table = measure(open_folder(Path(folder))).table
        table = with_truth(table, read_truth(Path(folder, "truth.csv"), rig))
    return replace(table, name=f"scene{number}_{condition}")


def _microphones(rng: np.random.Generator) -> np.ndarray:
    """A line, a ring or a cloud, 6 to 30 cm across."""
    shape = rng.choice(["line", "ring", "cloud"], p=[0.35, 0.5, 0.15])
    radius = math.exp(rng.uniform(math.log(0.03), math.log(0.15)))
    if shape == "line":
        across = np.linspace(-1, 1, rng.choice([2, 4, 4, 6])) * max(radius, 0.05)
        return across[:, None] * [0.0, 1.0, 0.0]
    count = rng.choice([4, 4, 6, 8])
    angles = np.arange(count) * math.tau / count + rng.uniform(0, math.tau)
    ring = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(count)])
    points = ring + rng.normal(0, 0.3, ring.shape) if shape == "cloud" else ring
    return radius * (points - points.mean(axis=0))
