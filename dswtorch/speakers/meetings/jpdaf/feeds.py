"""A scene's measurements as the JPDAF reads them: scans on even steps."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.multitarget.population import Census
from dswtorch.multitarget.streams import Scans
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.meetings import signatures
from dswtorch.speakers.meetings.scene import Delays, Directions, Scene, View

TURNED = "/turned"  # ends the name of a stream
_MARGIN = 0.05  # radians beyond a picture's edge, within which a face may still be found
_MAX_SCANS = 4  # of one array's azimuths in a step
_MAX_MEASUREMENTS = 32  # in a scan; those with the highest scores are kept


class Feed(NamedTuple):
    """One stream's data."""

    scans: Scans  # (1, T)
    rows: np.ndarray  # (T, P, J): which of the `marks` each measurement has; −1 for none
    marks: np.ndarray | None  # (N, Z) what it adds to a signature
    part: slice  # of the signature


def feeds_of(scene: Scene, times: np.ndarray, step: float, room: bool) -> list[Feed]:
    """The cameras and then the sound, at `times` (T,), which are `step` apart."""
    feeds = [_face_feed(view, times, step) for view in sights(scene).values()]
    if scene.delays is not None:
        return [*feeds, _delay_feed(scene.delays, times, step)]
    return feeds + [_direction_feed(one, room, times, step) for one in scene.directions.values()]


def sights(scene: Scene) -> dict[str, View]:
    """Each camera's faces, and then as streams of their own the heads that show no face."""
    turned = {name + TURNED: view.turned for name, view in scene.views.items() if view.turned}
    return scene.views | turned


def sign(feeds: Sequence[Feed], dt: float, step: int, now: Census) -> np.ndarray:
    """What `step` adds to the signatures (K, Z) of the tracks."""
    added = np.zeros((len(now.label), signatures.SIZE))
    for feed, shares in zip(feeds, now.shares, strict=True):
        if feed.marks is not None and (marked := feed.rows[step] >= 0).any():
            marks = feed.marks[feed.rows[step][marked]]
            added[:, feed.part] += shares[:, marked] @ marks * (dt / len(marked))
    return added


def frame_period(heard: Directions, step: float) -> float:
    """The seconds between an array's frames."""
    gaps = np.diff(np.unique(heard.time))
    return float(np.median(gaps)) if len(gaps) and not heard.stepwise else step


def scans_a_step(heard: Directions, step: float) -> int:
    return int(np.clip(round(step / frame_period(heard, step)), 1, _MAX_SCANS))


@lru_cache(16)
def field_of_view(camera: Camera) -> np.ndarray:
    """The middle azimuth and elevation of what `camera` sees, then its reach either way: (4,)."""
    grid = np.stack(np.meshgrid(*np.linspace(0, camera.size, 17).T), -1).reshape(-1, 2)
    rays = _rays(camera, grid)
    x, y, z = rays[np.isfinite(rays).all(1)].T
    ahead = math.atan2(y.mean(), x.mean())
    angles = np.c_[ahead + wrap(np.arctan2(y, x) - ahead), np.arcsin(z)]
    low, high = angles.min(0), angles.max(0)
    reach = (high - low) / 2 + _MARGIN
    return np.r_[(low + high) / 2, math.tau if reach[0] > 2.8 else reach[0], reach[1]]


def _rays(camera: Camera, pixels: np.ndarray) -> np.ndarray:
    """The unit vectors (N, 3) from `camera` through `pixels` (N, 2)."""
    rays = camera.back_project(pixels) - camera.position
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def _face_feed(view: View, times: np.ndarray, step: float) -> Feed:
    camera, (left, top, right, bottom) = view.camera, view.boxes.T
    upper, lower = (_rays(camera, np.c_[(left + right) / 2, edge]) for edge in (top, bottom))
    x, y, z = _rays(camera, view.mouths).T
    values = np.c_[np.arctan2(y, x), np.arcsin(z), np.log(np.linalg.norm(lower - upper, axis=1))]
    # Of two frames in one step, a scan holds the later.
    shown = np.full(len(times), -np.inf)
    shown[_steps(view.frame_times, times, step)] = view.frame_times
    index = _steps(view.time, times, step)
    kept = (view.time > shown[index] - step / 2) & np.isfinite(values).all(1)
    scans, rows = _pad(index[kept], values[kept], view.score[kept], (len(times), 1))
    scans = scans._replace(
        geometry=_fixed(np.r_[camera.position, field_of_view(camera)], scans),
        scores=None,  # each detector has its own scale
        taken=torch.from_numpy(np.isfinite(shown))[None, :, None],
    )
    return Feed(scans, rows, None if view.looks is None else view.looks[kept], signatures.LOOKS)


def _direction_feed(heard: Directions, room: bool, times: np.ndarray, step: float) -> Feed:
    count, index = scans_a_step(heard, step), _steps(heard.time, times, step)
    part = np.clip((heard.time - times[index]) / step + 0.5 + 1e-6, 0, 1 - 1e-6) * count
    slots = index * count + part.astype(int)
    scans, rows = _pad(slots, heard.azimuth[:, None], heard.score, (len(times), count))
    if frame_period(heard, step) > 1.5 * step:  # it has not missed anybody between its frames
        scans = scans._replace(taken=scans.values.isfinite().any(-1).any(-1))
    if room:
        scans = scans._replace(geometry=_fixed(heard.origin, scans))
    return Feed(scans, rows, heard.timbre, signatures.VOICE)


def _delay_feed(delays: Delays, times: np.ndarray, step: float) -> Feed:
    both, index = (
        np.full((2, len(times), *delays.delay.shape[1:]), np.nan),
        _steps(delays.time, times, step),
    )
    both[:, index] = delays.delay, delays.score
    rows = np.full(both.shape[1:], -1, np.int32)
    rows[index, :, 0] = np.arange(len(index))[:, None]
    values, scores = torch.from_numpy(both)[:, None]
    scans = Scans(values[..., None], scores=scores)
    scans = scans._replace(geometry=_fixed(delays.receivers.reshape(-1, 6), scans))
    return Feed(scans, rows, delays.timbre, signatures.VOICE)


def _steps(time: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
    start = times[0] if len(times) else math.nan
    return np.floor((time - start) / step + 0.5 + 1e-6).clip(0, len(times) - 1).astype(int)


def _pad(
    slots: np.ndarray, values: np.ndarray, scores: np.ndarray, size: tuple[int, int]
) -> tuple[Scans, np.ndarray]:
    """Put `values` (N, Dy) into the scans `slots` (N,) of `size` (T, P), and say which is where."""
    order = np.lexsort((-np.nan_to_num(scores), slots))
    slots = slots[order]
    rank = np.arange(len(slots)) - np.searchsorted(slots, slots)
    kept = rank < _MAX_MEASUREMENTS
    rows = np.full((math.prod(size), rank[kept].max(initial=0) + 1), -1)
    rows[slots[kept], rank[kept]] = order[kept]
    rows = rows.reshape(*size, rows.shape[1])
    table = np.pad(np.c_[values, scores].astype(float), ((0, 1), (0, 0)), constant_values=np.nan)
    padded = torch.from_numpy(table[rows])[None]
    return Scans(padded[..., :-1], scores=padded[..., -1]), rows


def _fixed(geometry: np.ndarray, scans: Scans) -> Tensor:
    return torch.tensor(geometry, dtype=torch.float64).expand(*scans.values.shape[:3], -1)
