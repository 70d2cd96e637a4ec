"""The paper's demonstration as a rendered scene: walk and talk, talk hidden, walk in silence."""

import math

import numpy as np

from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.scenes.actors import synthetic_actor
from dswtorch.speakers.scenes.scene import Room, Scene, Talker

FOV = math.radians(61)


def walk(seed=0, part=5.0, t60=0.3, snr_db=30.0, bystander=False, actor=None):
    """Three parts of `part` seconds. A silent `bystander` is in view during the second."""
    rig = Rig(np.array([[0, 0.1, 0], [0, -0.1, 0]]), {"cam1": Camera.from_fov(FOV, (240, 200))})
    rng = np.random.default_rng(seed)
    sideways = np.array([-0.7, 0.7, 0.3, -0.4, -0.1, 0.6, -0.6]) + rng.uniform(-0.1, 0.1, 7)
    depth = 1.8 + rng.uniform(-0.1, 0.1, 7)
    path = np.column_stack([np.linspace(0, 3 * part, 7), depth, sideways, np.full(7, 0.3)])
    hidden = [(part, 2 * part)]
    talkers = [Talker(actor or synthetic_actor(seed), path, [(0, 2 * part)], hidden)]
    if bystander:
        away = [(0, part), (2 * part, math.inf)]
        talkers.append(Talker(synthetic_actor(seed + 100), np.array([[0, 1.4, 0, 0.3]]), (), away))
    return Scene(rig, talkers, 3 * part, room=Room(t60=t60), snr_db=snr_db, seed=seed)


def score(scene, columns, width, observing):
    """The RMSE in degrees of each part, and the shares of right visibility and audibility."""
    truth = scene.truth().query("person == 1")
    azimuth = np.arctan((1 - 2 * (np.asarray(columns) + 0.5) / width) * math.tan(FOV / 2))
    errors = np.array_split(np.degrees(azimuth) - truth.azimuth_deg.to_numpy(), 3)
    right = (np.asarray(observing) > 0.5) == truth[["visible", "speaking"]].to_numpy()
    return [float(np.sqrt(np.mean(part**2))) for part in errors], right.mean(0).tolist()
