"""How speakers move, and how arrays and cameras sense them.

In a room the state is x, y, z, their velocities, and the logarithm of the face box's height in
metres, which differs between people and detectors. With one array alone it is the azimuth and its
rate. The constants were chosen on AV16.3's seq30 and on rendered meetings.
"""

import math

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.models.motion import LinearMotion
from dswtorch.models.sensors import Bearing, PinholeCamera, Position, Range, Sensor, TimeDifference
from dswtorch.multitarget.streams import Stream

ROOM_STATE = 7
FACE_HEIGHT = 0.17  # metres: YuNet's boxes are a little lower, and Viola-Jones's a little higher
FACE_HEIGHT_SPREAD = 0.2  # of its logarithm
WALKING_SPEED = (1.1, 1.1, 0.25)  # standard deviations in m/s along x, y and z
SEATED_SPEED = (0.4, 0.4, 0.1)
TURNING_SPEED = math.radians(45)  # rad/s about the array
_PERSISTENCE = 2.5  # seconds for which a velocity lasts
_SWAY = 0.03  # metres, or radians, by which a head drifts in a second apart from its velocity

AZIMUTH_NOISE = math.radians(5)
MOUTH_NOISE = 0.006  # radians, as the camera sees it
SIZE_NOISE = 0.2  # of the logarithm of a box's height
DELAY_NOISE = 3e-5  # seconds
# Where a voice with no face is taken to be, from its array: mean and deviation in metres.
VOICE_RANGE, VOICE_HEIGHT = (1.6, 0.6), (0.5, 0.3)
_NEAREST = 0.25  # metres from a camera or an array


def wandering(speeds: tuple[float, ...], dt: float, constants: int = 0) -> LinearMotion:
    """Positions whose velocities fade and renew, with standard deviations `speeds`.

    A speaker who is not sensed comes to rest, where a constant velocity would leave the room.
    """
    dims = len(speeds)
    size = 2 * dims + constants
    moving = slice(dims, 2 * dims)
    drift = np.zeros((size, size))
    drift[:dims, moving], drift[moving, moving] = np.eye(dims), -np.eye(dims) / _PERSISTENCE
    density = np.r_[[_SWAY**2] * dims, 2 * np.square(speeds) / _PERSISTENCE, [1e-4] * constants]
    # Van Loan's exact discretisation.
    blocks = expm(np.block([[-drift, np.diag(density)], [0 * drift, drift.T]]) * dt)
    transition = blocks[size:, size:].T
    noise = transition @ blocks[:size, size:]
    return LinearMotion(torch.tensor(transition), torch.tensor(noise + noise.T) / 2, dims=dims)


class Azimuth(Position):
    """The angle that leads the state."""

    def residual(self, observed: Tensor, expected: Tensor) -> Tensor:
        return wrap(observed - expected)


class FaceBox(Sensor):
    """The mouth's place and the logarithm of the box's height, for a focal length of 1.

    Its geometry is `world_to_camera` (3, 4), then the picture's left, top, right and bottom.
    """

    geometry_sizes = (16,)
    state_needed = ROOM_STATE

    def __init__(self) -> None:
        super().__init__(3, [MOUTH_NOISE**2, MOUTH_NOISE**2, SIZE_NOISE**2])
        self.pinhole = PinholeCamera(MOUTH_NOISE**2)

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        size = state[..., 6:] - self.depth(state, geometry).log()
        return torch.cat([self.pinhole(state, geometry[..., :12]), size], -1)

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        receding = -geometry[..., 8:11] / self.depth(state, geometry)
        size = torch.cat([receding, 0 * receding, torch.ones_like(state[..., 6:])], -1)
        return torch.cat([self.pinhole.jacobian(state, geometry[..., :12]), size[..., None, :]], -2)

    @staticmethod
    def depth(state: Tensor, geometry: Tensor) -> Tensor:
        """(..., 1) metres along the camera's axis."""
        depth = (geometry[..., 8:11] * state[..., :3]).sum(-1, keepdim=True) + geometry[..., 11:12]
        return depth.clamp_min(_NEAREST)


class FaceStream(Stream):
    """One camera's face boxes. A face is inactive while it is hidden or turned away."""

    sensor: FaceBox

    def __init__(self) -> None:
        super().__init__(FaceBox(), 0.05, 0.95, gate=25.0, onset=2.0, offset=0.5, kind="faces")

    def covers(self, state: Tensor, geometry: Tensor | None) -> Tensor:
        assert geometry is not None
        mouth, margin = self.sensor.pinhole(state, geometry[..., :12]), 0.1
        inside = (mouth > geometry[..., 12:14] - margin) & (mouth < geometry[..., 14:] + margin)
        return inside.all(-1) & (self.sensor.depth(state, geometry)[..., 0] > _NEAREST)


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


class Tether(Range):
    """The horizontal range from an array, as if it were measured at its `likely` value."""

    likely = VOICE_RANGE[0]

    def __init__(self, centre: np.ndarray) -> None:
        super().__init__(2, VOICE_RANGE[1] ** 2, anchor=torch.tensor(centre[:2]))
        self.centre = torch.tensor(centre[:2])


def delay_stream(receivers: np.ndarray, speed: float) -> Stream:
    """GCC-PHAT peaks, with a scan for each pair of `receivers` (P, 2, 3), its geometry."""
    longest_delay = np.linalg.norm(receivers[:, 0] - receivers[:, 1], axis=-1).mean() / speed
    sensor, clutter = TimeDifference(3, DELAY_NOISE**2, speed=speed), 1.0 / longest_delay
    return Stream(sensor, clutter, 0.6, gate=12.0, onset=0.3, offset=3.0, kind="delays")
