"""Random scenes: a room, a speaker who sits and walks, and what gets in the way."""

import math
from collections.abc import Sequence

import numpy as np

from dswtorch.errors import InputError
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.scenes.actors import Actor
from dswtorch.speakers.scenes.scene import ALWAYS, Noise, Room, Scene, Spans, Talker

DISTURBANCES = ("noise", "interferer", "distractor", "occlusion")
CONDITIONS = ("clean", *DISTURBANCES, "mixed")
_NEAREST, _FARTHEST = 0.8, 2.8  # metres from the array


def demonstration_rig() -> Rig:
    """Four microphones in a 22 cm line, and a 61° camera between them."""
    microphones = np.array([[0.0, y, 0.0] for y in (-0.11, -0.04, 0.04, 0.11)])
    return Rig(microphones, {"cam1": Camera.from_fov(math.radians(61))})


def random_scene(
    rig: Rig,
    actors: Sequence[Actor],
    condition: str = "clean",
    duration: float = 20.0,
    fps: float = 15.0,
    seed: int = 0,
    in_view: bool = True,
) -> Scene:
    """The first of `actors` is the speaker; the second plays the other voice and the other face.

    Unless `in_view`, the speaker goes wherever the microphones can follow, seen or not.
    """
    if condition not in CONDITIONS:
        raise InputError(f"no condition '{condition}'; choose from {', '.join(CONDITIONS)}")
    rng = np.random.default_rng(seed)
    present = DISTURBANCES if condition == "mixed" else (condition,)
    room = _room(rig, rng)
    anywhere, seen = _places(rig, room, rng, in_view=False), _places(rig, room, rng, in_view=True)
    path = _path(seen if in_view else anywhere, rig.centre, duration, rng)
    speaks = _bursts(rng.uniform(0, 1), duration, (1.5, 6), (0.3, rng.choice([1.5, 4])), rng)
    hidden = _bursts(rng.uniform(2, 6), duration, (1, 3), (3, 8), rng)
    talkers = [Talker(actors[0], path, speaks, hidden if "occlusion" in present else ())]
    if "interferer" in present:
        bursts = _bursts(rng.uniform(2, 6), duration, (0.5, 2.5), (2, 7), rng)
        place = _stand_apart(anywhere, path, rig, rng)
        talkers.append(Talker(actors[1], place, bursts, ALWAYS, rng.uniform(-5, 3)))
    if "distractor" in present:
        away = [(0.0, 1.0), *_bursts(0, duration, (2, 6), (1, 4), rng)]
        talkers.append(Talker(actors[1], _stand_apart(seen, path, rig, rng), (), away))
    snr_db, noises = rng.uniform(22, 40), []
    if "noise" in present:
        snr_db = rng.uniform(0, 15) if condition == "noise" else rng.uniform(8, 20)
        noises = [Noise(tuple(rng.choice(anywhere)), rng.uniform(-25, -10))]
        for place in rng.choice(anywhere, 2):
            knocks = _bursts(rng.uniform(0, 5), duration, (0.02, 0.2), (1, 9), rng)
            noises.append(Noise(tuple(place), rng.uniform(-15, 0), knocks))
    return Scene(rig, talkers, duration, fps, room, snr_db, noises, seed)


def _room(rig: Rig, rng: np.random.Generator) -> Room:
    fittings = np.vstack([rig.microphones, *(one.position for one in rig.cameras.values())])
    low = fittings.min(axis=0) - rng.uniform([1.8, 1.8, 0.7], [3.8, 3.8, 1.3])
    high = fittings.max(axis=0) + rng.uniform([2.4, 1.8, 1.3], [4.2, 3.8, 2.0])
    return Room(tuple(low), tuple(high), t60=rng.uniform(0.15, 0.6))


def _places(rig: Rig, room: Room, rng: np.random.Generator, in_view: bool) -> np.ndarray:
    """Many places (N, 3) for one person's mouth, nearly level with one another."""
    count = 20_000
    azimuths, ranges = (
        rng.uniform(-math.pi, math.pi, count),
        rng.uniform(_NEAREST, _FARTHEST, count),
    )
    offsets = [ranges * np.cos(azimuths), ranges * np.sin(azimuths), rng.uniform(-0.1, 0.7, count)]
    places = rig.centre + np.column_stack(offsets)
    fit = ((places > np.add(room.low, 0.3)) & (places < np.subtract(room.high, 0.3))).all(axis=1)
    if len(rig.microphones) and (broadside := rig.broadside()) is not None:
        fit &= np.cos(azimuths - broadside) > 0.35
    if in_view and rig.cameras:
        camera = next(iter(rig.cameras.values()))
        share = camera.project(places) / camera.size
        fit &= ((share > [0.08, 0.25]) & (share < [0.92, 0.85])).all(axis=1)
        fit &= camera.depth(places) > 0.7
    if fit.sum() < 20:
        raise InputError(
            f"{rig.source}: the camera sees no place {_NEAREST} to {_FARTHEST} m from the "
            "microphones, at their height or a little above, in which to put a speaker"
        )
    places = places[fit]
    return places[np.abs(places[:, 2] - places[0, 2]).argsort()[: max(len(places) // 4, 20)]]


def _path(
    places: np.ndarray, centre: np.ndarray, duration: float, rng: np.random.Generator
) -> np.ndarray:
    """Waypoints (K, 4) of someone who stays and sways, or walks on, by turns."""
    restless, pace = rng.choice([0.15, 0.6, 0.95]), rng.uniform(0.25, 0.9)
    here, time = rng.choice(places), 0.0
    waypoints = [[time, *here]]
    while time < duration:
        distances = np.linalg.norm(places - here, axis=1)
        # A chord between two such places keeps clear of the array.
        clear = np.linalg.norm((places + here)[:, :2] / 2 - centre[:2], axis=1) > 0.9 * _NEAREST
        goals = np.flatnonzero(clear & (distances > 0.3) & (distances < 2.0))
        if len(goals) and rng.random() < restless:
            goal = rng.choice(goals)
            here, time = places[goal], time + 0.7 + distances[goal] / pace
        else:
            time += rng.uniform(0.8, 2.5)
        waypoints.append([time, *here + rng.normal(0, [0.04, 0.04, 0.01]).clip(-0.1, 0.1)])
    return np.array(waypoints)


def _stand_apart(
    places: np.ndarray, path: np.ndarray, rig: Rig, rng: np.random.Generator
) -> np.ndarray:
    """One waypoint (1, 4): the furthest in azimuth from `path` of a few random `places`."""
    few = rng.choice(places, 4)
    nearness = np.cos(rig.azimuth(few)[:, None] - rig.azimuth(path[:, 1:])).mean(axis=1)
    return np.array([[0.0, *few[nearness.argmin()]]])


def _bursts(
    start: float,
    duration: float,
    lengths: tuple[float, float],
    pauses: tuple[float, float],
    rng: np.random.Generator,
) -> Spans:
    spans = []
    while start < duration:
        spans.append((start, start + rng.uniform(*lengths)))
        start = spans[-1][1] + rng.uniform(*pauses)
    return spans
