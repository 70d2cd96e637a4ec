"""From a scene to its tracks table."""

import numpy as np
import pandas as pd
import torch

from dswtorch.angles import wrap
from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.smoother import smooth
from dswtorch.filters.steps import Belief
from dswtorch.frontend.camera import Camera
from dswtorch.models.motion import Motion
from dswtorch.models.sensors import Bearing, PinholeCamera, Sensor
from dswtorch.multitarget.feeds import build_feeds, in_room
from dswtorch.multitarget.jpdaf import DSWJPDAF, Weigher
from dswtorch.multitarget.life_cycle import Life, follow
from dswtorch.multitarget.reliability import choose_weigher
from dswtorch.multitarget.scene import Scene
from dswtorch.multitarget.settings import Settings
from dswtorch.multitarget.tracks import tracks_table

_COASTING = 0.2  # seconds for which a live track is reported after it was last sensed
_PIXEL_DOUBT = 0.06  # radians: with a larger deviation, a camera's columns stay empty


def track_speakers(
    scene: Scene, settings: Settings | None = None, weigher: Weigher | None = None
) -> pd.DataFrame:
    """Track everybody in `scene` with the DSW-JPDAF. A `weigher` overrides `settings.weights`."""
    settings = settings or Settings()
    weigher = weigher or choose_weigher(settings.weights)
    motion, feeds = build_feeds(scene, settings.agility)
    room, times = in_room(scene), scene.times
    cameras = scene.rig.cameras | {name: view.camera for name, view in scene.views.items()}
    cameras = {name: one for name, one in cameras.items() if one.calibrated or name in scene.views}
    voices = [index for index, name in enumerate(feeds) if name not in scene.views]
    columns = [
        "azimuth_std_deg",
        *(
            ["x", "y", "z", *(f"{name}.{axis}" for name in cameras for axis in "uv")]
            if room
            else []
        ),
        *(["speaking"] if voices else []),
        *(f"{name}.weight" for name in feeds),
    ]
    if not (feeds and len(times)):
        return tracks_table([], columns)

    jpdaf = DSWJPDAF(motion, {name: feed.stream for name, feed in feeds.items()}, 1 + room)
    tracks = []
    for life in follow(jpdaf, feeds, weigher, scene.step, settings):
        size = motion.size
        mean, root, activity, weights = torch.stack(life.rows).split(
            [size, size * size, len(feeds), len(feeds)], -1
        )
        belief = Belief(mean, root.unflatten(-1, (size, size))).gaussian()
        if settings.smooth:
            belief = _smooth(belief, motion, scene.step)
        track = {"time": times[life.born : life.born + len(mean)]}
        track |= _place(belief, scene.centre, cameras) if room else _direction(belief)
        if voices:
            track["speaking"] = activity[:, voices].amax(-1).numpy()
        track |= {f"{name}.weight": w for name, w in zip(feeds, weights.T.numpy(), strict=True)}
        tracks.append(pd.DataFrame(track)[_reported(life, scene.step, settings.smooth)])
    return tracks_table(tracks, columns)


def _reported(life: Life, dt: float, hindsight: bool) -> np.ndarray:
    """Which of a track's steps go into the table."""
    steps = life.born + np.arange(len(life.rows))
    if hindsight:
        return steps <= min(life.sensed[-1], steps[-1] - life.twin_steps)
    latest = np.array(life.sensed)[np.searchsorted(life.sensed, steps, side="right") - 1]
    return (steps >= life.confirmed) & ((steps - latest) * dt <= _COASTING + 1e-9)


def _smooth(belief: Gaussian, motion: Motion, dt: float) -> Gaussian:
    steps = belief.mean.new_full((1, len(belief.mean)), dt)
    batch = Gaussian(belief.mean[None], belief.covariance[None])
    return Gaussian(*(part[0] for part in smooth(batch, motion, steps > 0, steps, None, None)))


def _direction(belief: Gaussian) -> dict[str, np.ndarray]:
    return {
        "azimuth_deg": wrap(belief.mean[:, 0]).rad2deg().numpy(),
        "azimuth_std_deg": belief.covariance[:, 0, 0].sqrt().rad2deg().numpy(),
    }


def _place(
    belief: Gaussian, centre: np.ndarray, cameras: dict[str, Camera]
) -> dict[str, np.ndarray]:
    position = belief.mean[:, :3].numpy()
    columns = _direction(_seen_by(Bearing(1.0, origin=torch.tensor(centre)), belief))
    columns |= dict(zip("xyz", position.T, strict=True))
    for name, camera in cameras.items():
        pixels = camera.project(position)
        pinhole = PinholeCamera(1.0, projection=torch.tensor(camera.world_to_camera))
        doubt = _seen_by(pinhole, belief).covariance.diagonal(dim1=1, dim2=2).sum(-1).sqrt()
        shown = ((pixels >= 0) & (pixels <= camera.size)).all(1) & (doubt < _PIXEL_DOUBT).numpy()
        columns[f"{name}.u"], columns[f"{name}.v"] = np.where(shown, pixels.T, np.nan)
    return columns


def _seen_by(sensor: Sensor, belief: Gaussian) -> Gaussian:
    value, jacobian = sensor.expect(belief.mean)
    return Gaussian(value, jacobian @ belief.covariance @ jacobian.mT)
