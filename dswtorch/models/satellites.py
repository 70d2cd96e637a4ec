"""A satellite receiver on a ground vehicle, and its pseudoranges."""

import math

import torch
from torch import Tensor, nn

from dswtorch.errors import InputError
from dswtorch.models.motion import Motion
from dswtorch.models.noise import Noise, Values
from dswtorch.models.sensors import MIN_SQUARED_DISTANCE, Sensor

LIGHT_MILLISECOND = 299_792.458  # metres
_CLOCK, _DRIFT, _OFFSETS = 6, 7, 8  # places in the state
_PLAIN_REFINEMENTS, _REFINEMENTS = 8, 16
_UNKNOWN_CN0, _MOST_DECADES = 38.0, 5.0
_LONGER = 10.0  # how much less a range counts in a first fix if it is too long, not too short
_CREEP = 0.2  # m/s: the velocity that a vehicle at rest keeps, so as to keep its heading


class Receiver(Motion):
    """State: x, y, z, their velocities, the clock's offset and drift in metres, then one offset
    for each of `systems` further satellite systems, and the odometry's last speed.

    Control: speed, turn rate, and the direction up (3). Any of it may be NaN, and up is then away
    from the origin, as on the Earth. Odometry turns and stretches the velocity, which is linear in
    the state: no heading is needed to start, and the odometry's scale is found on the way.

    Args:
        noise: the density of the acceleration, level and upward, where there is no odometry.
        odometry_noise: the variance gained a second in the velocity, level and upward, as a share
            of the squared speed.
        clock_noise: that of the clock's offset, of its drift, and of the systems' offsets.
        climb_seconds: for how long a vertical speed lasts.
        coast_seconds: and a level one, where there is no odometry. In a city, cars soon stop.
    """

    control_size = 5

    def __init__(
        self,
        noise: Values,
        odometry_noise: Values,
        clock_noise: Values,
        *,
        systems: int = 0,
        climb_seconds: float = 2.0,
        coast_seconds: float = math.inf,
        learn_noise: bool = False,
    ) -> None:
        super().__init__(2, noise, dims=3, learn_noise=learn_noise)
        if not (climb_seconds > 0 and coast_seconds > 0):
            raise InputError("climb_seconds and coast_seconds must be positive")
        self.size, self.fading = _OFFSETS + systems + 1, (1 / climb_seconds, 1 / coast_seconds)
        self.odometry_noise = Noise(odometry_noise, 2, learn_noise)
        self.clock_noise = Noise(clock_noise, 3, learn_noise)

    def forward(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        position, velocity, last = state[..., :3], state[..., 3:6], state[..., -1:]
        driven, speed, rate, up = self._controls(state, control)
        seconds, held = dt[..., None], _at_least_creeping(speed)
        going_on = driven & (last.abs() > _CREEP / 2)
        stretch = (held / last.where(going_on, 1)).where(going_on, 1)
        rising = (velocity * up).sum(-1, keepdim=True) * up
        turn = rate * seconds
        turned = (
            rising * (-seconds * self.fading[0]).exp()
            + (velocity - rising) * turn.cos()
            + torch.linalg.cross(up, velocity) * turn.sin()
        )
        after = turned * stretch.where(driven, (-seconds * self.fading[1]).exp())
        moved = (velocity + after) / 2 * seconds * (speed / held).where(driven, 1)
        clock = state[..., _CLOCK, None] + state[..., _DRIFT, None] * seconds
        return torch.cat(
            [position + moved, after, clock, state[..., _DRIFT:-1], held.where(driven, 0)], -1
        )

    def noise_root(self, dt: Tensor) -> Tensor:
        return self.driven_noise_root(dt.new_ones(*dt.shape, self.size), dt, None)

    def driven_noise_root(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        """As `noise_root`, for where up is and for whether there is odometry."""
        driven, speed, _, up = self._controls(state, control)
        steered = self.odometry_noise.root().diagonal().to(dt) * _at_least_creeping(speed).abs()
        level, upward = steered.where(driven, self.noise.root().diagonal().to(dt)).unbind(-1)
        flat = level[..., None].expand_as(up).diag_embed()
        push = flat + (upward - level)[..., None, None] * up[..., None] * up[..., None, :]
        seconds, pad = dt[..., None, None], nn.functional.pad
        moving = torch.cat([push * seconds / 2, push], -2)
        offset, drift, systems = self.clock_noise.root().diagonal().to(dt)
        others = self.size - _OFFSETS - 1
        ticking = torch.stack([offset, drift, *[systems] * others]).diag_embed()
        ticking = ticking + pad(seconds / 2 * drift, (1, others, 0, others + 1))
        columns = [pad(moving, (0, 0, 0, self.size - 6)), pad(ticking, (0, 0, _CLOCK, 1))]
        return seconds.sqrt() * torch.cat(columns, -1)

    @staticmethod
    def _controls(state: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Whether there is odometry, its speed and turn rate (..., 1), and up (..., 3)."""
        control = torch.full_like(state[..., :5], torch.nan) if control is None else control
        known = control == control
        driven, control = known[..., :1] & known[..., 1:2], control.where(known, 0)
        up = control[..., 2:].where(known[..., 2:3], state[..., :3].detach())
        up = up * (up.square().sum(-1, keepdim=True) + MIN_SQUARED_DISTANCE).rsqrt()
        return driven, control[..., :1], control[..., 1:2].where(driven, 0), up


def _at_least_creeping(speed: Tensor) -> Tensor:
    return speed.clamp_min(_CREEP).where(speed >= 0, speed.clamp_max(-_CREEP))


class Pseudorange(Sensor):
    """The distance to a satellite plus the clock's offset, for the state of a `Receiver`.

    Its geometry is the satellite's x, y, z, then for each of `systems` further systems a 1 if the
    satellite is of it. Many receivers reset their clock by whole milliseconds, so residuals are
    taken modulo `jump` metres. A tracker halves the weight of a range that is `detour` deviations
    too long, since reflections only lengthen it.

    With a C/N0 as its `noise_columns`, a row's variance is twice `noise` at `fade_cn0` dB-Hz, and
    what is added grows tenfold with each `fade_db` less. `learn_fade` learns both.
    """

    def __init__(
        self,
        noise: Values,
        *,
        systems: int = 0,
        jump: float | None = LIGHT_MILLISECOND,
        detour: float | None = 0.5,
        fade_cn0: float = 46.0,
        fade_db: float = 5.0,
        learn_fade: bool = False,
        **learn: bool,
    ) -> None:
        super().__init__(1, noise, geometry=None, **learn)
        self.jump, self.state_needed = jump, _OFFSETS + systems
        self.geometry_sizes, self.fade_cn0, self.fade_db = (3 + systems,), fade_cn0, fade_db
        self.detour = detour
        self.fade = nn.Parameter(torch.zeros(2)) if learn_fade else None

    def row_variance(self, cn0: Tensor) -> Tensor:
        """(..., 1): what a signal of this strength (..., 1) adds to the noise."""
        shift, stretch = cn0.new_zeros(2) if self.fade is None else self.fade.to(cn0)
        below = self.fade_cn0 + 5 * shift - cn0.where(cn0 > 0, _UNKNOWN_CN0)
        decades = (below / (self.fade_db * (stretch / 2).exp())).clamp_max(_MOST_DECADES)
        return self.noise.root().to(cn0)[0, 0].square() * (math.log(10) * decades).exp()

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        distance = self._line_of_sight(state, geometry)[0]
        offsets = state[..., _OFFSETS : self.state_needed] * geometry[..., 3:]
        return distance + state[..., _CLOCK, None] + offsets.sum(-1, keepdim=True)

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        distance, direction = self._line_of_sight(state, geometry)
        pad = nn.functional.pad
        parts = [pad(direction, (0, 3)), pad(torch.ones_like(distance), (0, 1)), geometry[..., 3:]]
        return pad(torch.cat(parts, -1), (0, state.shape[-1] - self.state_needed))[..., None, :]

    def locate(self, measured: Tensor, geometry: Tensor) -> Tensor:
        """The state's leading numbers (N, 7), roughly, from rows (N, J, ...) that may be NaN.

        Gauss-Newton converges from anywhere inside the orbits, and Cauchy weights shed a wild row.
        """
        there = (measured + geometry[..., :3].sum(-1, keepdim=True)).isfinite()
        ranges, places = measured.where(there, 0), geometry[..., :3].where(there, 1)
        weight, count = there.to(ranges.dtype), there.sum(1, keepdim=True).clamp_min(1)
        guess = ranges.new_zeros(len(ranges), 1, 4)
        ridge = 1e-9 * torch.eye(4, dtype=ranges.dtype, device=ranges.device)
        for refinement in range(_REFINEMENTS):
            distance, direction = self._line_of_sight(guess, places)
            gap = (ranges - distance - guess[..., 3:]).where(there, 0)
            if refinement >= _PLAIN_REFINEMENTS:
                usual = (gap.square().log1p().sum(1, keepdim=True) / count).exp()
                weight = there / (1 + gap.square() / usual) / (1 + _LONGER * (gap > 0))
            slope = nn.functional.pad(direction, (0, 1), value=1.0)
            normal = (weight * slope).mT @ torch.cat([slope, gap], -1)
            guess = guess + (torch.linalg.inv_ex(normal[..., :4] + ridge)[0] @ normal[..., 4:]).mT
        return torch.cat([nn.functional.pad(guess[:, 0, :3], (0, 3)), guess[:, 0, 3:]], -1)

    def residual(self, observed: Tensor, expected: Tensor) -> Tensor:
        gap = observed - expected
        return gap - self.jump * (gap / self.jump).round() if self.jump else gap

    @staticmethod
    def _line_of_sight(state: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor]:
        gap = state[..., :3] - geometry[..., :3]
        distance = (gap.square().sum(-1, keepdim=True) + MIN_SQUARED_DISTANCE).sqrt()
        return distance, gap / distance
