"""What each kind of sensor would measure in a given state."""

import torch
from torch import Tensor, nn

from dswtorch.angles import wrap
from dswtorch.errors import InputError
from dswtorch.models.jacobian import automatic_jacobian
from dswtorch.models.noise import Constants, Noise, Values, as_constant, hold

# Keep a target that stands on a sensor, or behind a camera, from dividing by zero.
MIN_SQUARED_DISTANCE = 1e-12
MIN_DEPTH = 1e-3


class Sensor(Constants):
    """y = scale · forward(x, geometry) + offset + noise, for a measurement of `size` numbers.

    A subclass defines `forward`, and may override `jacobian` and `residual`. `noise` is a variance,
    `size` variances or a covariance. `geometry` is where the sensor stands, unless the filter is
    given it row by row. Offset and scale are 0 and 1 unless they are learned.
    """

    geometry: Tensor | None
    geometry_sizes: tuple[int, ...] | None = None  # None accepts any geometry, or none
    state_needed = 1
    partial_rows = True  # whether a row's other numbers still count if one is NaN

    def __init__(
        self,
        size: int,
        noise: Values,
        *,
        geometry: Values | None = None,
        learn_noise: bool = False,
        learn_offset: bool = False,
        learn_scale: bool = False,
    ) -> None:
        super().__init__()
        self.size = size
        self.noise = Noise(noise, size, learn_noise, allow_singular=True)
        fixed = None if geometry is None else as_constant(geometry, "geometry")
        hold(self, "geometry", fixed)
        self.offset = nn.Parameter(torch.zeros(size)) if learn_offset else None
        self.log_scale = nn.Parameter(torch.zeros(size)) if learn_scale else None

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        """The measurement (..., Dy) in `state` (..., Dx). `geometry` is (..., G), G = 0 if none."""
        raise NotImplementedError

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        """d forward / d state, (..., Dy, Dx)."""
        return automatic_jacobian(self, state, geometry)

    def residual(self, observed: Tensor, expected: Tensor) -> Tensor:
        """`observed` (..., Dy) less `expected` (..., Dy). A sensor of angles wraps it."""
        return observed - expected

    def encode(self, measured: Tensor) -> Tensor:
        """A table's measurement columns (..., C), angles in radians, as observations (..., Dy)."""
        return measured

    def expect(self, state: Tensor, geometry: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The calibrated measurement (..., Dy) and its Jacobian (..., Dy, Dx)."""
        if geometry is None:
            geometry = state.new_zeros(0) if self.geometry is None else self.geometry.flatten()
        batch = torch.broadcast_tensors(state[..., :0], geometry[..., :0])[0].shape[:-1]
        state, geometry = state.expand(*batch, -1), geometry.to(state).expand(*batch, -1)
        value = self(state, geometry)
        if value.shape != (*batch, self.size):
            raise InputError(
                f"{type(self).__name__}.forward must give {self.size} numbers a state, but gave "
                f"shape {tuple(value.shape)} for states of shape {tuple(state.shape)}"
            )
        return self._calibrate(value, self.jacobian(state, geometry))

    def _calibrate(self, value: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        if self.log_scale is not None:
            scale = self.log_scale.to(value).exp()
            value, jacobian = value * scale, jacobian * scale[:, None]
        return (value if self.offset is None else value + self.offset.to(value)), jacobian


def _over_state(leading: Tensor, state: Tensor) -> Tensor:
    """Widen a Jacobian by the leading numbers of the state, (..., Dy, K), to (..., Dy, Dx)."""
    return nn.functional.pad(leading, (0, state.shape[-1] - leading.shape[-1]))


def _distance_and_direction(position: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
    """From `point` (..., G) to `position` (..., D), whose further coordinates are 0."""
    dims = position.shape[-1]
    gap = nn.functional.pad(position, (0, point.shape[-1] - dims)) - point
    distance = (gap.square().sum(-1, keepdim=True) + MIN_SQUARED_DISTANCE).sqrt()
    return distance, gap[..., :dims] / distance


class RotatingVector(Sensor):
    """[cos φ, sin φ] of the angle φ that leads the state. Offset and scale act on φ."""

    geometry_sizes = (0,)
    partial_rows = False

    def __init__(self, noise: Values, **learn: bool) -> None:
        super().__init__(2, noise, geometry=None, **learn)
        self.offset = None if self.offset is None else nn.Parameter(torch.zeros(1))
        self.log_scale = None if self.log_scale is None else nn.Parameter(torch.zeros(1))

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        return self.encode(state[..., :1])

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        return _over_state(torch.stack([-state[..., :1].sin(), state[..., :1].cos()], -2), state)

    def encode(self, measured: Tensor) -> Tensor:
        return torch.cat([measured.cos(), measured.sin()], -1)

    def expect(self, state: Tensor, geometry: Tensor | None = None) -> tuple[Tensor, Tensor]:
        angle, slope = self._calibrate(state[..., :1], state.new_ones(1, 1))
        return self.encode(angle), _over_state(self.jacobian(angle, angle[..., :0]) * slope, state)


class Position(Sensor):
    """The `dims` positions that lead the state."""

    geometry_sizes = (0,)

    def __init__(self, dims: int, noise: Values, **learn: bool) -> None:
        super().__init__(dims, noise, geometry=None, **learn)
        self.state_needed = dims

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        return state[..., : self.size]

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        rows = torch.eye(self.size, state.shape[-1], dtype=state.dtype, device=state.device)
        return rows.expand(*state.shape[:-1], -1, -1)


class LinearSensor(Sensor):
    """`matrix` (Dy, K) times the K numbers that lead the state. Its geometry is that matrix."""

    def __init__(self, matrix: Values, noise: Values, **learn: bool) -> None:
        rows = as_constant(matrix, "matrix")
        if rows.ndim != 2:
            raise InputError(f"matrix must have shape (Dy, Dx), not {tuple(rows.shape)}")
        super().__init__(len(rows), noise, geometry=rows, **learn)
        self.state_needed = rows.shape[1]
        self.geometry_sizes = (rows.numel(),)

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        return (self.jacobian(state, geometry) * state[..., None, :]).sum(-1)

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        return _over_state(geometry.unflatten(-1, (self.size, -1)), state)


class Range(Sensor):
    """Distance from an anchor to the `dims` positions. Its geometry is the anchor.

    An anchor with more coordinates than the target lies that far off the target's plane.
    """

    def __init__(
        self, dims: int, noise: Values, *, anchor: Values | None = None, **learn: bool
    ) -> None:
        super().__init__(1, noise, geometry=anchor, **learn)
        self.state_needed = dims
        self.geometry_sizes = tuple(range(dims, max(dims, 3) + 1))

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        return _distance_and_direction(state[..., : self.state_needed], geometry)[0]

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        direction = _distance_and_direction(state[..., : self.state_needed], geometry)[1]
        return _over_state(direction[..., None, :], state)


class Bearing(Sensor):
    """Azimuth of x, y from `origin`, counter-clockwise from +x. Its geometry is the origin."""

    geometry_sizes = (2, 3)
    state_needed = 2

    def __init__(self, noise: Values, *, origin: Values | None = (0.0, 0.0), **learn: bool) -> None:
        super().__init__(1, noise, geometry=origin, **learn)

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        x, y = self._gap(state, geometry)
        return torch.atan2(y, x)

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        x, y = self._gap(state, geometry)
        return _over_state(torch.stack([-y, x], -1) / (x * x + y * y)[..., None], state)

    def residual(self, observed: Tensor, expected: Tensor) -> Tensor:
        return wrap(observed - expected)

    @staticmethod
    def _gap(state: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor]:
        x, y = (state[..., :2] - geometry[..., :2]).split(1, -1)
        return x.where(x * x + y * y > MIN_SQUARED_DISTANCE, 1.0), y


class TimeDifference(Sensor):
    """Seconds by which a signal reaches the first receiver of each pair after the second.

    Its geometry is `receivers` (pairs, 2, 3). Give only `pairs` if they change from row to row.
    """

    def __init__(
        self,
        dims: int,
        noise: Values,
        *,
        receivers: Values | None = None,
        pairs: int = 1,
        speed: float = 343.0,
        **learn: bool,
    ) -> None:
        places = None if receivers is None else as_constant(receivers, "receivers")
        if places is not None and places.shape[1:] != (2, 3):
            raise InputError(f"receivers must have shape (pairs, 2, 3), not {tuple(places.shape)}")
        super().__init__(pairs if places is None else len(places), noise, geometry=places, **learn)
        self.state_needed = dims
        self.geometry_sizes = (6 * self.size,)
        self.speed = float(speed)

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        distance = self._paths(state, geometry)[0]
        return (distance[..., 0, 0] - distance[..., 1, 0]) / self.speed

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        direction = self._paths(state, geometry)[1]
        return _over_state((direction[..., 0, :] - direction[..., 1, :]) / self.speed, state)

    def _paths(self, state: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor]:
        position = state[..., None, None, : self.state_needed]
        return _distance_and_direction(position, geometry.unflatten(-1, (self.size, 2, 3)))


class PinholeCamera(Sensor):
    """Undistorted pixel (u, v) of x, y, z. Its geometry is `projection` (3, 4), K [R | t]."""

    geometry_sizes = (12,)
    state_needed = 3

    def __init__(self, noise: Values, *, projection: Values | None = None, **learn: bool) -> None:
        super().__init__(2, noise, geometry=projection, **learn)

    def forward(self, state: Tensor, geometry: Tensor) -> Tensor:
        point = self._project(state, geometry)[0]
        return point[..., :2] / point[..., 2:].clamp_min(MIN_DEPTH)

    def jacobian(self, state: Tensor, geometry: Tensor) -> Tensor:
        point, rows = self._project(state, geometry)
        depth = point[..., 2:, None]
        receding = self(state, geometry)[..., None] * rows[..., 2:, :] * (depth > MIN_DEPTH)
        return _over_state((rows[..., :2, :] - receding) / depth.clamp_min(MIN_DEPTH), state)

    @staticmethod
    def _project(state: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor]:
        matrix = geometry.unflatten(-1, (3, 4))
        return (matrix[..., :3] * state[..., None, :3]).sum(-1) + matrix[..., 3], matrix[..., :3]
