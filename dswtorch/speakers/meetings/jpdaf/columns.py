"""From beliefs about people to the columns of a tracks table."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from dswtorch.angles import wrap_degrees
from dswtorch.models.sensors import Bearing, Sensor
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.meetings.jpdaf.feeds import TURNED, field_of_view
from dswtorch.speakers.meetings.jpdaf.setup import Setup
from dswtorch.speakers.meetings.scene import Scene
from dswtorch.speakers.meetings.speaker_models import FaceBox

_PIXEL_DOUBT = 0.05  # radians: with a larger deviation, a camera's columns stay empty
_EDGE = 0.7  # deviations


class Rows(NamedTuple):
    """N rows, for S streams."""

    time: np.ndarray  # (N,)
    track: np.ndarray  # (N,)
    mean: np.ndarray  # (N, Dx)
    covariance: np.ndarray  # (N, Dx, Dx)
    activity: np.ndarray  # (N, S)
    weights: np.ndarray  # (N, S)
    in_sight: np.ndarray  # (N, C) whether each stream of faces or heads may place the person


def describe(parts: list[Rows], scene: Scene, setup: Setup) -> pd.DataFrame:
    """The table of all `parts`, in order of time and track."""
    size, streams = len(setup.modes.usual), len(setup.senses)
    shapes = (), (), (size,), (size, size), (streams,), (streams,), (setup.cameras,)
    nothing = Rows._make(np.zeros((0, *shape), bool) for shape in shapes)
    rows = Rows._make(map(np.concatenate, zip(nothing, *parts, strict=True)))
    order = np.lexsort((rows.track, rows.time))
    rows = Rows._make(part[order].astype(float) for part in rows)
    columns = {"time": rows.time, "track": rows.track.astype(int)}
    columns |= _place(rows, scene, setup) if setup.room else _direction(rows.mean, rows.covariance)
    if setup.cameras < streams:
        columns["speaking"] = rows.activity[:, setup.cameras :].max(1)
    for name, weight in zip(setup.senses, rows.weights.T, strict=True):
        if not name.endswith(TURNED):
            columns[f"{name}.weight"] = weight
    return pd.DataFrame(columns)


def _cameras(scene: Scene) -> dict[str, Camera]:
    calibrated = {name: camera for name, camera in scene.rig.cameras.items() if camera.calibrated}
    return calibrated | {name: view.camera for name, view in scene.views.items()}


def _direction(mean: np.ndarray, covariance: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "azimuth_deg": wrap_degrees(np.degrees(mean[:, 0])),
        "azimuth_std_deg": np.degrees(_deviation(covariance, 1)),
    }


def _place(rows: Rows, scene: Scene, setup: Setup) -> dict[str, np.ndarray]:
    position = rows.mean[:, :3]
    columns = _direction(*_seen_by(Bearing(1.0), rows, scene.centre))
    columns |= dict(zip("xyz", position.T, strict=True))
    columns["position_std"] = _deviation(rows.covariance, 3)
    seen = {name: np.zeros(len(position), bool) for name in scene.views}
    for name, own in zip(setup.senses, rows.in_sight.T, strict=False):
        seen[name.removesuffix(TURNED)] |= own > 0
    witnesses = sum(seen.values())
    for name, camera in _cameras(scene).items():
        pixels = camera.project(position)
        doubt = _deviation(_seen_by(FaceBox(), rows, camera.position)[1], 2)
        # A mouth that is guessed to lie at the picture's edge has more likely left it.
        margin = _EDGE * doubt[:, None] * camera.size[1] / (2 * field_of_view(camera)[3])
        inside = ((pixels >= margin) & (pixels <= camera.size - margin)).all(1)
        # Along one camera's ray, a voice that is somebody else's may have drawn the person far off.
        placed = seen[name] | (witnesses > 1) if name in seen else witnesses >= min(len(seen), 1)
        shown = placed & (doubt < _PIXEL_DOUBT) & inside
        columns[f"{name}.u"], columns[f"{name}.v"] = np.where(shown, pixels.T, np.nan)
    return columns


def _seen_by(sensor: Sensor, rows: Rows, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value, jacobian = (
        part.numpy() for part in sensor.expect(*map(torch.tensor, (rows.mean, origin)))
    )
    return value, jacobian @ rows.covariance @ jacobian.swapaxes(1, 2)


def _deviation(covariance: np.ndarray, dims: int) -> np.ndarray:
    """The root of the summed variances of the first `dims` numbers."""
    return np.sqrt(np.einsum("nii->n", covariance[:, :dims, :dims]))
