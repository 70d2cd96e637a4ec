"""How speakers move, and how arrays and cameras sense them.

In a room the state is x, y, z, their velocities, and the logarithm of the face box's height in
metres, which differs between people and detectors. With one array alone it is the azimuth and its
rate. The constants were chosen on AV16.3's seq30 and on rendered meetings.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.models.sensors import Bearing, Position, Sensor, TimeDifference
from dswtorch.multitarget.modes import Modes
from dswtorch.multitarget.streams import Linearization, Numbers, Scans, Stream

ROOM_STATE = 7
FACE_HEIGHT = 0.17  # metres: YuNet's boxes are a little lower, and Viola-Jones's a little higher
FACE_HEIGHT_SPREAD = 0.12  # of its logarithm
# Seconds. Were a face's size for life, one camera would find it ever smaller, nearer and slower.
_SIZE_PERSISTENCE = 1.0
WALKING_SPEED = (0.9, 0.9, 0.12)  # standard deviations in m/s along x, y and z
TALKING_SPEED = (0.6, 0.6, 0.12)  # by ear alone, where more would let a track change voices
TURNING_SPEED = math.radians(45)  # rad/s about the array
_PERSISTENCE = 2.5  # seconds for which a velocity lasts
_SWAY = 0.03  # metres, or radians, by which a head drifts in a second apart from its velocity
_RESTING_SWAY = 0.01
_SWITCHING = (0.1, 0.3)  # how often a second somebody starts to move, and stops
_ROOM_VOLUME = 20.0  # cubic metres in which a mouth may be

AZIMUTH_NOISE = math.radians(5)
MOUTH_NOISE = 0.006  # radians, as the camera sees it
SIZE_NOISE = 0.2  # of the logarithm of a box's height
DELAY_NOISE = 3e-5  # seconds
# Where a voice with no face is taken to be, from its array: mean and deviation in metres.
VOICE_RANGE, VOICE_HEIGHT = (1.6, 0.6), (0.5, 0.3)
# The information a second: each counts as if it were measured so often.
_TETHER = np.array([3.0 / VOICE_RANGE[1] ** 2, 0.3 / VOICE_HEIGHT[1] ** 2])
_OVERHEAD = 1e-4  # metres: keeps a mouth off the plumb line through a camera, which has no azimuth
_NEAREST = 0.25  # metres from a camera or an array


def speaker_modes(speeds: tuple[float, ...], dt: float) -> Modes:
    """People who rest, and people who walk at `speeds`: three in a room, or one about it."""
    room = len(speeds) == 3
    resting = _wandering(np.multiply(speeds, 0.05), 0.02, _RESTING_SWAY, dt, int(room))
    moving = _wandering(np.array(speeds), _PERSISTENCE, _SWAY, dt, int(room))
    transition, noise = map(np.ascontiguousarray, zip(resting, moving, strict=True))
    common = transition, noise, np.array(_SWITCHING), dt, len(speeds)
    if not room:
        unknown = np.diag([1.0, speeds[0] ** 2])
        return Modes(*common, math.tau, 0.3, math.radians(4), np.zeros(2), unknown, math.tau)
    unknown = np.diag(np.square([2, 2, 0.5, *speeds, FACE_HEIGHT_SPREAD]))
    return Modes(*common, _ROOM_VOLUME, 1.2, 0.12, np.zeros(ROOM_STATE), unknown)


def _wandering(
    speeds: np.ndarray, persistence: float, sway: float, dt: float, constants: int
) -> tuple[np.ndarray, np.ndarray]:
    """The transition and noise of positions whose velocities fade and renew.

    A speaker who is not sensed comes to rest, where a constant velocity would leave the room.
    """
    dims = len(speeds)
    size = 2 * dims + constants
    moving = slice(dims, 2 * dims)
    drift = np.zeros((size, size))
    drift[:dims, moving], drift[moving, moving] = np.eye(dims), -np.eye(dims) / persistence
    drift[2 * dims :, 2 * dims :] = -1 / _SIZE_PERSISTENCE
    sizes = [2 * FACE_HEIGHT_SPREAD**2 / _SIZE_PERSISTENCE] * constants
    density = np.r_[[sway**2] * dims, 2 * np.square(speeds) / persistence, sizes]
    # Van Loan's exact discretisation, over steps short enough not to overflow.
    halvings = max(math.ceil(math.log2(dt / persistence)), 0)
    blocks = expm(np.block([[-drift, np.diag(density)], [0 * drift, drift.T]]) * dt / 2**halvings)
    transition = blocks[size:, size:].T
    noise = transition @ blocks[:size, size:]
    for _ in range(halvings):
        transition, noise = transition @ transition, transition @ noise @ transition.T + noise
    return transition, (noise + noise.T) / 2


class Azimuth(Position):
    """The angle that leads the state."""

    def residual(self, observed: Tensor, expected: Tensor) -> Tensor:
        return wrap(observed - expected)


class FaceBox(Sensor):
    """A mouth's azimuth and elevation from a camera, and the logarithm of the box's angular height.

    Angles suit every lens. The geometry is the camera's position (3), the azimuth and elevation of
    the middle of its view, and how far it sees either way in each.
    """

    geometry_sizes = (7,)
    state_needed = ROOM_STATE

    def __init__(self, vagueness: float = 1.0) -> None:
        super().__init__(
            3, np.square(np.multiply([MOUTH_NOISE, MOUTH_NOISE, SIZE_NOISE], vagueness)).tolist()
        )

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        return _sight(torch, state, geometry)[0]

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        return _sight(torch, state, geometry)[1]

    def residual(self, observed: Tensor, expected: Tensor) -> Tensor:
        return wrap(observed - expected)


def _sight(xp: Any, state: Numbers, geometry: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """`FaceBox`'s value and Jacobian, and the distance. `xp` is torch, or NumPy for less a call."""
    x, y, z = (state[..., axis] - geometry[..., axis] for axis in range(3))
    flat = x * x + y * y + _OVERHEAD**2
    far, level = flat + z * z, xp.sqrt(flat)
    distance, rise, zero = xp.sqrt(far), -z / (level * far), 0 * z
    value = xp.arctan2(y, x), xp.arctan2(z, level), state[..., 6] - xp.log(distance / FACE_HEIGHT)
    azimuth = -y / flat, x / flat, zero, zero, zero, zero, zero
    elevation = x * rise, y * rise, level / far, zero, zero, zero, zero
    size = -x / far, -y / far, -z / far, zero, zero, zero, zero + 1
    stack = torch.stack if xp is torch else np.array
    parts = xp.moveaxis(stack(value + azimuth + elevation + size), 0, -1)
    return parts[..., :3], parts[..., 3:].reshape(*z.shape, 3, ROOM_STATE), distance


def _in_view(value: Numbers, distance: Numbers, geometry: Numbers) -> Numbers:
    within = abs(wrap(value[..., :2] - geometry[..., 3:5])) < geometry[..., 5:]
    return within[..., 0] & within[..., 1] & (distance > _NEAREST)


class FaceStream(Stream):
    """One camera's face boxes. A face is inactive while it is hidden or turned away."""

    def __init__(self, vagueness: float = 1.0) -> None:
        super().__init__(
            FaceBox(vagueness), 0.05, 0.95, gate=25.0, onset=2.0, offset=0.5, kind="faces"
        )

    def covers(self, state: Tensor, geometry: Tensor | None) -> Tensor:
        assert geometry is not None
        value, _, distance = _sight(torch, state, geometry)
        return _in_view(value, distance, geometry)

    def linearize(self, scans: Scans, state: np.ndarray) -> Linearization:
        assert scans.geometry is not None
        geometry = scans.geometry.numpy()[:, :, None]
        value, slope, distance = _sight(np, state, geometry)
        residual = wrap(scans.values.numpy()[:, :, None] - value[..., None, :])
        return residual, slope, _in_view(value, distance, geometry)


class DirectionStream(Stream):
    """One array's azimuths. In a room, the geometry is the array's centre."""

    def __init__(self, in_room: bool) -> None:
        sensor = Bearing(AZIMUTH_NOISE**2) if in_room else Azimuth(1, AZIMUTH_NOISE**2)
        super().__init__(sensor, 0.03, 0.7, gate=12.0, onset=1.5, offset=3.0, kind="directions")

    def covers(self, state: Tensor, geometry: Tensor | None) -> Tensor:
        if geometry is None:
            return super().covers(state, geometry)
        # Right above the array a small step is any turn, so a track there could claim any voice.
        return (state[..., :2] - geometry[..., :2]).norm(dim=-1) > _NEAREST

    def linearize(self, scans: Scans, state: np.ndarray) -> Linearization:
        slope = np.zeros((*state.shape[:-1], 1, state.shape[-1]))
        if scans.geometry is None:
            azimuth, covered, slope[..., 0] = state[..., 0], np.array(True), 1
        else:
            x, y = (state[..., axis] - scans.geometry.numpy()[:, :1, None, axis] for axis in (0, 1))
            flat = x * x + y * y + 1e-12
            azimuth, covered = np.arctan2(y, x), flat > _NEAREST**2
            slope[..., 0, 0], slope[..., 0, 1] = -y / flat, x / flat
        return wrap(scans.values.numpy()[:, :, None] - azimuth[..., None, None]), slope, covered


def tether(
    centre: np.ndarray, mean: np.ndarray, seconds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draws states `mean` (N, Dx) to a likely range and height from the one array at `centre`.

    Azimuths alone would let the range collapse. Gives the information (N, Dx, Dx) of so many
    `seconds` (N,) out of sight, and its pull (N, Dx) at `mean`.
    """
    offset = mean[:, :3] - centre
    distance = np.hypot(offset[:, 0], offset[:, 1]) + 1e-9
    slope = np.zeros((len(mean), 2, mean.shape[1]))
    slope[:, 0, :2], slope[:, 1, 2] = offset[:, :2] / distance[:, None], 1
    gain = slope.swapaxes(1, 2) * (seconds[:, None, None] * _TETHER)
    offset[:, 1], offset[:, 2] = VOICE_RANGE[0] - distance, VOICE_HEIGHT[0] - offset[:, 2]
    return gain @ slope, (gain @ offset[:, 1:, None])[..., 0]


def delay_stream(receivers: np.ndarray, speed: float) -> Stream:
    """GCC-PHAT peaks, with a scan for each pair of `receivers` (P, 2, 3), its geometry."""
    longest_delay = np.linalg.norm(receivers[:, 0] - receivers[:, 1], axis=-1).mean() / speed
    sensor, clutter = TimeDifference(3, DELAY_NOISE**2, speed=speed), 1.0 / longest_delay
    return Stream(sensor, clutter, 0.6, gate=12.0, onset=0.3, offset=3.0, kind="delays")
