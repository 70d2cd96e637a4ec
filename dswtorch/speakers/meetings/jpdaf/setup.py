"""What a scene's sensors make of the general tracker: its modes, streams and restraint."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dswtorch.errors import InputError
from dswtorch.multitarget.clutter import ClutterMap, circle_map
from dswtorch.multitarget.identity import Sighting, continuation
from dswtorch.multitarget.modes import Modes
from dswtorch.multitarget.population import Population
from dswtorch.multitarget.sensing import Sense, Weights
from dswtorch.speakers.audio.measurements import WINDOW
from dswtorch.speakers.meetings import speaker_models as models
from dswtorch.speakers.meetings.jpdaf import births
from dswtorch.speakers.meetings.jpdaf.feeds import field_of_view, frame_period, scans_a_step, sights
from dswtorch.speakers.meetings.scene import Delays, Directions, Scene, View
from dswtorch.speakers.meetings.signatures import likeness

COASTING = 0.2  # seconds for which a track is reported beyond what was sensed of it
OUT_OF_SIGHT = 0.6  # seconds after which the tether holds
_PAUSE = 0.6  # seconds without a measurement, after which a track may be on somebody else
_FACE_CELL = 0.17  # radians across a cell of a camera's clutter map
_TURNED_VAGUENESS = 3.0  # how much further off a head's look is than a face's box
_SLIDING = 0.2  # seconds for which its error lasts
_FLOOR = 0.25  # of the clutter among delays: the share that no map will learn
_ECHOED = 3.0  # what a room does to the variance of a delay
_ECHO_ERRORS = (0.2, 0.02, 0.08), (0.35, 0.15, 0.25)  # usual ones, and bad ones
_STROLLING = math.radians(10)  # a second, about an array
_PAIRS_WORTH = (24, 12)  # independent ones, for where somebody is and for whether


@dataclass(frozen=True, eq=False)
class Setup:
    """All that is needed to track with a scene's sensors."""

    modes: Modes
    senses: dict[str, Sense]  # the cameras first
    cameras: int
    pause: int  # steps
    centre: np.ndarray  # (3,) of the microphones
    array: np.ndarray | None  # (3,) the centre of the only array, where it gives no range

    @property
    def room(self) -> bool:
        """Whether the sensors can place a speaker, and not only give a direction."""
        return self.modes.dims == 3

    def steps(self, seconds: float) -> int:
        return round(seconds / self.modes.dt)

    def population(self, weights: Weights, confirm_s: float, streams: slice) -> Population:
        """No tracks yet, in some of the streams."""
        senses = list(self.senses.values())[streams]
        cameras = sum(sense.stream.kind == "faces" for sense in senses)

        def restraint(mean: np.ndarray, unsensed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert self.array is not None
            unseen = (unsensed[:, :cameras] > OUT_OF_SIGHT).all(1)
            heard = (unsensed[:, cameras:] < OUT_OF_SIGHT).any(1)
            return models.tether(self.array, mean, np.where(unseen & heard, self.modes.dt, 0.0))

        tethered = self.array is not None and cameras < len(senses)
        return Population(self.modes, senses, weights, confirm_s, restraint if tethered else None)

    def odds(self, ends: Sequence[Sighting], start: Sighting) -> np.ndarray:
        """The log odds (N,) that `start` is the person of each of `ends`."""
        if self.cameras:
            return continuation(self.modes, likeness, ends, start)
        # Echoes falsify a voice's place for seconds on end, and most of all where its track breaks.
        usual, astray = (
            continuation(
                self.modes,
                likeness,
                [self._blurred(end, by) for end in ends],
                self._blurred(start, by),
            )
            for by in _ECHO_ERRORS
        )
        return np.logaddexp(usual, astray) - math.log(2)

    def _blurred(self, sighting: Sighting, by: tuple[float, float, float]) -> Sighting:
        """With errors along, across and above the microphones' ray, as shares of its length."""
        errors = np.zeros((3, len(sighting.mean)))
        if self.room:
            ray = sighting.mean[:3] - self.centre
            errors[:, :3] = ray, (-ray[1], ray[0], 0), (0, 0, np.linalg.norm(ray))
        else:  # echoes change only for somebody who moves
            errors[1, 0] = min((sighting.mean[1] / _STROLLING) ** 2, 1)
        errors *= np.array(by)[:, None]
        return sighting._replace(covariance=sighting.covariance + errors.T @ errors)


def set_up(scene: Scene, step: float, agility: float = 1.0) -> Setup:
    """For the sensors of `scene`, every `step` seconds. `agility` scales people's speeds."""
    room = bool(scene.views) or scene.delays is not None or len(scene.directions) > 1
    usual = models.WALKING_SPEED if room else (models.TURNING_SPEED,)
    if room and not scene.views:
        usual = models.TALKING_SPEED
    modes = models.speaker_modes(tuple(agility * speed for speed in usual), step)
    faces = {
        name: _faces(view, modes, name not in scene.views, len(scene.views) == 1)
        for name, view in sights(scene).items()
    }
    if scene.delays is not None:
        voices = {"audio": _delays(scene.delays, scene.rig.speed_of_sound, modes)}
    else:
        voices = {name: _directions(one, room, modes) for name, one in scene.directions.items()}
    if shared := faces.keys() & voices.keys():
        raise InputError(f"{scene.source}: a camera may not be named '{shared.pop()}'")
    periods = [frame_period(heard, step) for heard in scene.directions.values()]
    pause = round(max(_PAUSE, *(3 * period for period in (step, *periods))) / step)
    one_array = room and scene.delays is None and len(scene.directions) == 1
    return Setup(
        modes, faces | voices, len(faces), pause, scene.centre, scene.centre if one_array else None
    )


def _faces(view: View, modes: Modes, turned: bool, alone: bool) -> Sense:
    stream = models.FaceStream(_TURNED_VAGUENESS if turned else 1.0)
    middle, reach = field_of_view(view.camera).reshape(2, 2)
    reach = np.minimum(reach, math.pi)
    axes = np.arange(-reach[0], reach[0], _FACE_CELL), np.arange(-reach[1], reach[1], _FACE_CELL)
    cells = middle + _FACE_CELL / 2 + np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    clutter = ClutterMap(math.exp(stream.log_clutter), cells, _FACE_CELL, modes.dt, math.tau)
    novelty = min(modes.dt / _SLIDING, 1) if turned else 1.0
    if turned and not alone:  # it would start the twin of somebody whom another camera has
        return Sense(stream, clutter, None, novelty, credit=0.0)
    return Sense(stream, clutter, partial(births.from_faces, modes=modes), novelty, novelty / 2)


def _directions(heard: Directions, room: bool, modes: Modes) -> Sense:
    stream, dt = models.DirectionStream(room), modes.dt
    clutter = circle_map(math.exp(stream.log_clutter), 1.2 * models.AZIMUTH_NOISE, dt)
    # Frames that overlap share their errors.
    novelty = min(max(frame_period(heard, dt), dt / scans_a_step(heard, dt)) / WINDOW, 1)
    return Sense(stream, clutter, partial(births.from_directions, modes=modes), novelty, novelty)


def _delays(delays: Delays, speed: float, modes: Modes) -> Sense:
    stream = models.delay_stream(delays.receivers, speed)
    reach = np.linalg.norm(delays.receivers[:, 0] - delays.receivers[:, 1], axis=-1).max() / speed
    width = max(2 * models.DELAY_NOISE, reach / 30)
    cells = np.arange(-reach - width, reach + 2 * width, width)[:, None]
    clutter = ClutterMap(math.exp(stream.log_clutter) * _FLOOR, cells, width, modes.dt)
    novelty, credit = (
        min(modes.dt / WINDOW, 1) * min(worth / len(delays.receivers), 1) for worth in _PAIRS_WORTH
    )
    return Sense(
        stream, clutter, births.DelayVote(delays.receivers, speed, modes), novelty, credit, _ECHOED
    )
