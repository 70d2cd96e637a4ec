"""From a scene to its tracks table."""

from itertools import pairwise

import numpy as np
import pandas as pd
import torch

from dswtorch.angles import wrap
from dswtorch.filters.gaussian import Gaussian
from dswtorch.models.sensors import Bearing, PinholeCamera, Sensor
from dswtorch.multitarget.jpdaf import Weigher
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.meetings.jpdaf.feeds import Setup, in_room, set_up
from dswtorch.speakers.meetings.jpdaf.hiding import join_hidden
from dswtorch.speakers.meetings.jpdaf.life_cycle import Life, follow, smoothed
from dswtorch.speakers.meetings.jpdaf.pixels import continue_straight, fill_gap
from dswtorch.speakers.meetings.jpdaf.rejoining import rejoin
from dswtorch.speakers.meetings.jpdaf.reliability import choose_weigher
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.scene import Scene
from dswtorch.speakers.meetings.tracks import tracks_table

_COASTING = 0.2  # seconds for which a track is reported beyond what was sensed of it
_PIXEL_DOUBT = 0.06  # radians: with a larger deviation, a camera's columns stay empty


def track_speakers(
    scene: Scene, settings: Settings | None = None, weigher: Weigher | None = None
) -> pd.DataFrame:
    """Track everybody in `scene` with the DSW-JPDAF. A `weigher` overrides `settings.weights`."""
    settings = settings or Settings()
    weigher = weigher or choose_weigher(settings.weights)
    if not (scene.views or scene.directions or scene.delays):
        return tracks_table([])
    setup = set_up(scene, settings.agility)
    columns = ["azimuth_std_deg"]
    if in_room(scene):
        columns += ["x", "y", "z", "position_std"]
        columns += [f"{name}.{axis}" for name in _cameras(scene) for axis in "uv"]
    if scene.directions or scene.delays:
        columns.append("speaking")
    columns += [f"{name}.weight" for name in setup.jpdaf.names]
    times, lives = scene.times, follow(setup, weigher, settings)
    if settings.smooth:
        lives = join_hidden(lives, scene, setup)
    tracks = [_rows(life, scene, times, setup, settings) for life in lives]
    if settings.smooth:
        tracks = rejoin(tracks, times, settings.patience_s)
    return tracks_table(tracks, columns)


def _rows(
    life: Life, scene: Scene, times: np.ndarray, setup: Setup, settings: Settings
) -> pd.DataFrame:
    names, coasting = setup.jpdaf.names, round(_COASTING / setup.dt)
    # A face is in the picture a little before it is found.
    lead = min(coasting, life.born) if settings.smooth and life.seen[:1] == [life.born] else 0
    rows = torch.stack(life.rows[:1] * lead + life.rows)
    steps = life.born - lead + np.arange(len(rows))
    activity, weights = rows[:, -2 * len(names) :].chunk(2, -1)
    filtered = life.beliefs(life.born)
    if settings.smooth:
        belief = _led_in(smoothed(filtered, setup).gaussian(), setup, lead)
        weights[:lead] = 0
        last = max([life.sensed[-1], *(step + coasting for step in life.seen[-1:])])
        reported = steps <= min(last, steps[-1] - life.twin_steps)
    else:
        assert life.confirmed is not None
        belief = filtered.gaussian()
        reported = (steps >= life.confirmed) & _follow_within(steps, life.sensed, coasting)

    track = {"time": times[steps]}
    if in_room(scene):
        in_sight = _in_sight(steps, life, coasting, settings.smooth) | (not scene.views)
        track |= _place(belief, scene, in_sight)
        if settings.smooth and scene.views and in_sight.any():
            way, seen = belief.mean[:, :3].numpy(), np.array(life.seen) - steps[0]
            for name, camera in _cameras(scene).items():
                pixels = np.column_stack([track[f"{name}.u"], track[f"{name}.v"]])
                pixels = _with_hindsight(way, pixels, seen, camera, setup.dt, settings.guess_s)
                track[f"{name}.u"], track[f"{name}.v"] = pixels.T
    else:
        track |= _direction(belief)
    if voices := [index for index, name in enumerate(names) if name not in scene.views]:
        track["speaking"] = activity[:, voices].amax(-1).numpy()
    track |= {f"{name}.weight": one for name, one in zip(names, weights.T.numpy(), strict=True)}
    return pd.DataFrame(track)[reported]


def _in_sight(steps: np.ndarray, life: Life, coasting: int, hindsight: bool) -> np.ndarray:
    """When a track may be placed in a picture: around the sightings of a face that lasted."""
    if not hindsight:
        return _follow_within(steps, life.seen, coasting)
    if len(life.seen) < coasting:
        return np.zeros(len(steps), dtype=bool)
    return (steps >= life.seen[0] - coasting) & (steps <= life.seen[-1] + coasting)


def _with_hindsight(
    way: np.ndarray, pixels: np.ndarray, seen: np.ndarray, camera: Camera, dt: float, guess_s: float
) -> np.ndarray:
    """`pixels` (T, 2) of the places `way` (T, 3), redrawn outside the rows that were `seen`."""
    coasting = round(_COASTING / dt)
    for before, after in pairwise(seen):
        if after - before > max(guess_s / dt, 2 * coasting):
            pixels[before + coasting + 1 : after - coasting] = np.nan
        elif after - before > coasting:
            gap = slice(before, after + 1)
            fill_gap(pixels[gap], camera.project(way[gap]), camera)
    continue_straight(pixels, seen, coasting, camera)
    return pixels


def _follow_within(steps: np.ndarray, events: list[int], reach: int) -> np.ndarray:
    return np.searchsorted(events, steps, "right") > np.searchsorted(events, steps - reach)


def _led_in(belief: Gaussian, setup: Setup, lead: int) -> Gaussian:
    """`belief` (T,) with `lead` more rows in front, found by running backwards from its first."""
    (mean, covariance), motion = belief, setup.jpdaf.motion
    earlier = mean[:1].repeat(lead, 1)
    velocity = mean[0, motion.dims : 2 * motion.dims]
    earlier[:, : motion.dims] += torch.arange(-lead, 0)[:, None] * setup.dt * velocity
    return Gaussian(torch.cat([earlier, mean]), torch.cat([covariance[[0] * lead], covariance]))


def _cameras(scene: Scene) -> dict[str, Camera]:
    calibrated = {name: camera for name, camera in scene.rig.cameras.items() if camera.calibrated}
    return calibrated | {name: view.camera for name, view in scene.views.items()}


def _direction(belief: Gaussian) -> dict[str, np.ndarray]:
    return {
        "azimuth_deg": wrap(belief.mean[:, 0]).rad2deg().numpy(),
        "azimuth_std_deg": _deviation(belief, 1) * 180 / np.pi,
    }


def _place(belief: Gaussian, scene: Scene, in_sight: np.ndarray) -> dict[str, np.ndarray]:
    position = belief.mean[:, :3].numpy()
    columns = _direction(_seen_by(Bearing(1.0, origin=torch.tensor(scene.centre)), belief))
    columns |= dict(zip("xyz", position.T, strict=True)) | {"position_std": _deviation(belief, 3)}
    for name, camera in _cameras(scene).items():
        pixels = camera.project(position)
        pinhole = PinholeCamera(1.0, projection=torch.tensor(camera.world_to_camera))
        sure = _deviation(_seen_by(pinhole, belief), 2) < _PIXEL_DOUBT
        shown = in_sight & sure & ((pixels >= 0) & (pixels <= camera.size)).all(1)
        columns[f"{name}.u"], columns[f"{name}.v"] = np.where(shown, pixels.T, np.nan)
    return columns


def _seen_by(sensor: Sensor, belief: Gaussian) -> Gaussian:
    value, jacobian = sensor.expect(belief.mean)
    return Gaussian(value, jacobian @ belief.covariance @ jacobian.mT)


def _deviation(belief: Gaussian, dims: int) -> np.ndarray:
    """The root of the summed variances of the first `dims` numbers."""
    return belief.covariance.diagonal(dim1=1, dim2=2)[:, :dims].sum(-1).sqrt().numpy()
