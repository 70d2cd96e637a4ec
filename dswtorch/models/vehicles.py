"""A wheeled vehicle on a plane, and the sensors that it carries."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from dswtorch.angles import wrap
from dswtorch.errors import InputError
from dswtorch.models.motion import Motion, _sinc_and_slope
from dswtorch.models.noise import Noise, Values, as_constant, hold
from dswtorch.models.sensors import MIN_SQUARED_DISTANCE, Sensor

_POSE_AND_RATES = 5
_REST = 0.01  # m/s and rad/s


class _Odometry(nn.Module):
    """What is learned of the speed and the turn rate. Each parameter is of the order of 1."""

    def __init__(self) -> None:
        super().__init__()
        self.scale, self.bias, self.delay = (nn.Parameter(torch.zeros(2)) for _ in range(3))
        self.drag = nn.Parameter(torch.zeros(1))

    def forward(self, rates: Tensor) -> Tensor:
        """The true rates (..., 2) for those reported. A vehicle that reports rest stays at rest."""
        moving = (rates.square().sum(-1, keepdim=True) / _REST**2).clamp_max(1)
        drag = nn.functional.pad(0.3 * self.drag.to(rates) * rates[..., 1:].abs(), (0, 1))
        scaled = rates * (0.3 * self.scale.to(rates)).exp()
        return (
            scaled
            + 0.003 * moving * self.bias.to(rates)
            - drag * (rates[..., :1] / _REST).clamp(-1, 1)
        )


class Unicycle(Motion):
    """State: x, y, heading, speed, turn rate, then any `biases`. Control: speed and turn rate.

    Odometry sets the rates. Where it is NaN or absent they carry on, and `free_noise` drives them.

    Args:
        noise: the variance gained a second along the heading, across it, and in it.
        free_noise: that of the speed and the turn rate, where there is no odometry.
        delay: seconds by which the motion follows the odometry.
        biases: the variances of sensors' errors that wander slowly, which `bias_at` points to.
        bias_seconds: for how long each stays alike.
        learn_odometry: learn its scale, bias and delay, and the speed that a turn costs.
    """

    control_size = 2
    angles = (2,)
    reported: ClassVar = {"heading_deg": 2}
    delay: Tensor
    bias_seconds: Tensor

    def __init__(
        self,
        noise: Values,
        free_noise: Values = (1.0, 0.1),
        *,
        delay: float = 0.0,
        biases: Sequence[float] = (),
        bias_seconds: Values = 30.0,
        learn_noise: bool = False,
        learn_odometry: bool = False,
    ) -> None:
        super().__init__(3, noise, dims=2, learn_noise=learn_noise)
        self.size = _POSE_AND_RATES + len(biases)
        self.free_noise = Noise(free_noise, 2, learn_noise, allow_singular=True)
        self.biases = Noise(list(biases), len(biases), learn_noise) if len(biases) else None
        seconds = as_constant(bias_seconds, "bias_seconds")
        if seconds.shape not in ((), (len(biases),)) or (seconds <= 0).any():
            raise InputError(f"bias_seconds must be one or {len(biases)} positive numbers")
        hold(self, "bias_seconds", seconds.expand(len(biases)).clone())
        hold(self, "delay", as_constant(delay, "delay"))
        self.odometry = _Odometry() if learn_odometry else None

    def forward(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        rates, seconds = state[..., 3:5], dt[..., None]
        after, covered = rates, rates * seconds
        if control is not None:
            known = control == control
            wanted, delay = control.where(known, 0), self.delay.to(control)
            if self.odometry is not None:
                wanted, delay = self.odometry(wanted), delay + self.odometry.delay.to(delay)
            # However the steps fall, the motion ends up `delay` behind the odometry.
            change = (wanted - rates) * seconds / seconds.maximum(delay).clamp_min(1e-9)
            after = (rates + change).where(known, after)
            covered = (wanted * seconds - delay * change).where(known, covered)
        distance, turn = covered.unbind(-1)
        course = state[..., 2] + turn / 2
        chord = distance * _sinc_and_slope(turn / 2)[0]
        moved = torch.stack([chord * course.cos(), chord * course.sin(), turn], -1)
        return torch.cat([state[..., :3] + moved, after, state[..., 5:] * self._kept(dt)], -1)

    def noise_root(self, dt: Tensor) -> Tensor:
        return self.driven_noise_root(dt.new_zeros(*dt.shape, self.size), dt, None)

    def driven_noise_root(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        """As `noise_root`, for the heading in `state` and for whether there is a `control`."""
        seconds, pose = dt[..., None], self.noise.root().to(dt)
        cos, sin = state[..., 2:3].cos(), state[..., 2:3].sin()
        along, across, turning = (seconds.sqrt() * row for row in pose)
        driven = torch.stack([cos * along - sin * across, sin * along + cos * across, turning], -2)

        free = seconds.sqrt() * self.free_noise.root().diagonal().to(dt)
        free = free if control is None else free.where(control != control, 0)
        speed, rate = free.diag_embed().unbind(-2)
        half = seconds / 2
        rows = [cos * half * speed, sin * half * speed, half * rate, speed, rate]
        pad, extra = nn.functional.pad, self.size - _POSE_AND_RATES
        columns = [
            pad(driven, (0, 0, 0, self.size - 3)),
            pad(torch.stack(rows, -2), (0, 0, 0, extra)),
        ]
        if self.biases is not None:
            renewed = (1 - self._kept(dt).square()).clamp_min(
                0
            ).sqrt() * self.biases.compact_root().to(dt)
            columns.append(pad(renewed.diag_embed(), (0, 0, _POSE_AND_RATES, 0)))
        return torch.cat(columns, -1)

    def _kept(self, dt: Tensor) -> Tensor:
        return (-dt[..., None] / self.bias_seconds.to(dt)).exp()


class Compass(Sensor):
    """The heading, which is the state's third number, counter-clockwise from +x.

    `learn_deviation` learns the error that iron on the vehicle adds at each heading. `bias_at`
    is the number of the state that holds the error which the surroundings add.
    """

    geometry_sizes = (0,)

    def __init__(
        self,
        noise: Values,
        *,
        bias_at: int | None = None,
        learn_deviation: bool = False,
        **learn: bool,
    ) -> None:
        super().__init__(1, noise, geometry=None, **learn)
        self.bias_at, self.state_needed = bias_at, max(3, (bias_at or 0) + 1)
        self.deviation = nn.Parameter(torch.zeros(4)) if learn_deviation else None

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        heading = state[..., 2:3]
        shown = heading if self.bias_at is None else heading + state[..., self.bias_at, None]
        if self.deviation is None:
            return shown
        waves = torch.cat(
            [heading.cos(), heading.sin(), (2 * heading).cos(), (2 * heading).sin()], -1
        )
        # tanh keeps the slope positive, so that a reading stands for one heading.
        return shown + (waves * self.deviation.to(state).tanh()).sum(-1, keepdim=True) / 5

    def residual(self, observed: Tensor, expected: Tensor) -> Tensor:
        return wrap(observed - expected)


class RangeBearing(Sensor):
    """A landmark's range, and its bearing from the heading. Its geometry is the landmark's x, y.

    `depth` is 0 for a true range. It is 1 for the distance along the heading, which is what a
    camera finds from a landmark's size. `learn_depth` learns it from there.
    """

    depth: Tensor
    geometry_sizes = (2, 3)
    state_needed = 3

    def __init__(
        self,
        noise: Values,
        *,
        landmark: Values | None = None,
        depth: float = 0.0,
        learn_depth: bool = False,
        **learn: bool,
    ) -> None:
        super().__init__(2, noise, geometry=landmark, **learn)
        share = as_constant(depth, "depth")
        hold(self, "depth", nn.Parameter(share.float()) if learn_depth else share)

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        east, north = (geometry[..., :2] - state[..., :2]).unbind(-1)
        cos, sin = state[..., 2].cos(), state[..., 2].sin()
        ahead, left = cos * east + sin * north, cos * north - sin * east
        squared = east * east + north * north
        distance = (squared + MIN_SQUARED_DISTANCE).sqrt()
        bearing = torch.atan2(left, ahead.where(squared > MIN_SQUARED_DISTANCE, 1.0))
        return torch.stack([distance + self.depth.to(state) * (ahead - distance), bearing], -1)

    def residual(self, observed: Tensor, expected: Tensor) -> Tensor:
        distance, bearing = (observed - expected).split(1, -1)
        return torch.cat([distance, wrap(bearing)], -1)
