"""How the state moves between steps. Every state lists its positions first."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from dswtorch.errors import InputError
from dswtorch.models.jacobian import automatic_jacobian
from dswtorch.models.noise import Constants, Noise, Values, as_constant, deviation, hold


class Motion(Constants):
    """x' = forward(x, dt, control) + noise, for a state of `size` numbers.

    A subclass defines `forward`, and may override `jacobian` and `noise_root`. `noise` is the
    covariance gained per second. `dims` says how many leading numbers are positions.
    """

    control_size: int | None = None  # None accepts any control
    angles: tuple[int, ...] = ()  # which numbers of the state are angles

    def __init__(
        self, size: int, noise: Values, *, dims: int | None = None, learn_noise: bool = False
    ) -> None:
        super().__init__()
        if not isinstance(size, int) or size < 1:
            raise InputError(f"a motion model's size must be a positive whole number, not {size}")
        self.size = size
        self.dims = size if dims is None else dims
        self.noise = Noise(noise, size, learn_noise, allow_singular=True)

    def forward(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        """The next state (..., Dx) from `state` (..., Dx), `dt` (...) and `control` (..., Du)."""
        raise NotImplementedError

    def jacobian(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        """d forward / d state, (..., Dx, Dx)."""
        return automatic_jacobian(self, state, dt, control)

    def noise_root(self, dt: Tensor) -> Tensor:
        """G (..., Dx, K) with process noise Q = G Gᵀ over `dt` (...)."""
        return deviation(dt)[..., None, None] * self.noise.root().to(dt)

    def driven_noise_root(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        """As `noise_root`, for a model whose noise depends on the state or the control."""
        return self.noise_root(dt)


def _unit_root(order: int) -> list[list[float]]:
    powers = range(order - 1, -1, -1)
    covariance = [
        [1 / (math.factorial(i) * math.factorial(j) * (i + j + 1)) for j in powers] for i in powers
    ]
    # Torch's would start its threads at import, and a process forked after that would hang.
    return np.linalg.cholesky(covariance).tolist()


# Roots of the covariance that unit white noise gains in one second, integrated 1 to `order` times.
UNIT_ROOTS = {order: _unit_root(order) for order in (1, 2, 3)}


def _kronecker(blocks: Tensor, block: Tensor) -> Tensor:
    """(..., N, N) ⊗ (D, D) as (..., N·D, N·D)."""
    return (blocks[..., :, None, :, None] * block[:, None, :]).flatten(-4, -3).flatten(-2)


def _kinematic_noise_root(order: int, dt: Tensor, density_root: Tensor) -> Tensor:
    growth = [deviation(dt) * dt**power for power in reversed(range(order))]
    entries = [growth[i] * unit for i, row in enumerate(UNIT_ROOTS[order]) for unit in row]
    return _kronecker(torch.stack(entries, -1).unflatten(-1, (order, order)), density_root)


class Kinematic(Motion):
    """Positions and their first `order − 1` derivatives, the last driven by white noise.

    `noise` is that noise's spectral density: a number, `dims` numbers or a (dims, dims) matrix.
    """

    order: int
    control_size = 0

    def __init__(self, dims: int, noise: Values, *, learn_noise: bool = False) -> None:
        super().__init__(dims, noise, learn_noise=learn_noise)
        self.size = dims * self.order

    def forward(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        return (self.jacobian(state, dt, control) * state[..., None, :]).sum(-1)

    def jacobian(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        zero = torch.zeros_like(dt)
        taylor = [zero + 1, dt, dt * dt / 2]
        steps = range(self.order)
        entries = [taylor[j - i] if j >= i else zero for i in steps for j in steps]
        blocks = torch.stack(entries, -1).unflatten(-1, (self.order, self.order))
        return _kronecker(blocks, torch.eye(self.dims, dtype=dt.dtype, device=dt.device))

    def noise_root(self, dt: Tensor) -> Tensor:
        return _kinematic_noise_root(self.order, dt, self.noise.root().to(dt))


class RandomWalk(Kinematic):
    """State: `dims` positions. `noise` is the variance they gain per second."""

    order = 1


class ConstantVelocity(Kinematic):
    """State: `dims` positions, then velocities. Q = noise · [[dt³/3, dt²/2], [dt²/2, dt]]."""

    order = 2


class ConstantAcceleration(Kinematic):
    """State: `dims` positions, velocities, then accelerations. `noise` drives the jerk."""

    order = 3


class DampedVelocity(ConstantVelocity):
    """Constant velocity, slowed by its control: a damping rate (..., 1) per second, by default 0.

    Over a step the velocity shrinks by exp(−rate · dt), so a track comes to rest in a long gap.
    """

    control_size = 1

    def jacobian(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        if control is None:
            return super().jacobian(state, dt)
        decay = control[..., 0] * dt
        # (1 − e⁻ᵈ)/d to within 10 %, with no quotient of zeros.
        travel = dt * (1 + decay / 6) / (1 + decay * (4 + decay) / 6)
        zero = torch.zeros_like(decay)
        blocks = torch.stack([zero + 1, travel, zero, (-decay).exp()], -1).unflatten(-1, (2, 2))
        return _kronecker(blocks, torch.eye(self.dims, dtype=dt.dtype, device=dt.device))


# sin(h)/h = Σ SINC_SERIES[k] · h²ᵏ, exact to float64 below SINC_LIMIT, where the quotient is not.
SINC_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)]
SINC_LIMIT = 0.3


def _sinc_and_slope(angle: Tensor) -> tuple[Tensor, Tensor]:
    small = angle.abs() < SINC_LIMIT
    near, far = angle.where(small, 0), angle.where(~small, 1)
    series = sum(c * near ** (2 * k) for k, c in enumerate(SINC_SERIES))
    series_slope = sum(2 * k * c * near ** (2 * k - 1) for k, c in enumerate(SINC_SERIES) if k)
    sinc = far.sin() / far
    return sinc.where(~small, series), ((far.cos() - sinc) / far).where(~small, series_slope)


def _rotation(angle: Tensor) -> Tensor:
    cos, sin = angle.cos(), angle.sin()
    return torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))


class CoordinatedTurn(Motion):
    """State: x, y, their velocities, and the turn rate in rad/s, counter-clockwise.

    `noise` is as in `ConstantVelocity`; `turn_noise` is the variance the rate gains per second.
    """

    control_size = 0

    def __init__(self, noise: Values, turn_noise: float, *, learn_noise: bool = False) -> None:
        super().__init__(2, noise, learn_noise=learn_noise)
        self.size = 5
        self.turn_noise = Noise(turn_noise, 1, learn_noise, allow_singular=True)

    def forward(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        position, velocity, rate = state[..., :2], state[..., 2:4, None], state[..., 4]
        half = rate * dt / 2
        # The arc's chord points along the velocity of half-way through the step.
        chord = (dt * _sinc_and_slope(half)[0])[..., None] * (_rotation(half) @ velocity)[..., 0]
        turned = (_rotation(2 * half) @ velocity)[..., 0]
        return torch.cat([position + chord, turned, rate[..., None]], -1)

    def jacobian(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        velocity, half = state[..., 2:4, None], state[..., 4] * dt / 2
        left = torch.cat([-velocity[..., 1:, :], velocity[..., :1, :]], -2)
        step, sinc, slope = (value[..., None, None] for value in (dt, *_sinc_and_slope(half)))
        midway, turn = _rotation(half), _rotation(2 * half)
        by_velocity = torch.cat([step * sinc * midway, turn], -2)
        by_rate = torch.cat(
            [step * step / 2 * midway @ (slope * velocity + sinc * left), step * turn @ left], -2
        )
        identity = torch.eye(5, dtype=dt.dtype, device=dt.device).expand(*half.shape, 5, 5)
        upper = torch.cat([identity[..., :4, :2], by_velocity, by_rate], -1)
        return torch.cat([upper, identity[..., 4:, :]], -2)

    def noise_root(self, dt: Tensor) -> Tensor:
        planar = _kinematic_noise_root(2, dt, self.noise.root().to(dt))
        turn = deviation(dt)[..., None, None] * self.turn_noise.root().to(dt)
        pad = nn.functional.pad
        return pad(planar, (0, 1, 0, 1)) + pad(turn, (4, 0, 4, 0))


class LinearMotion(Motion):
    """x' = transition · x + control_matrix · u, with covariance `noise` a step, whatever dt is."""

    transition: Tensor
    control_matrix: Tensor | None

    def __init__(
        self,
        transition: Values,
        noise: Values,
        *,
        control_matrix: Values | None = None,
        dims: int | None = None,
        learn_noise: bool = False,
    ) -> None:
        matrix = as_constant(transition, "transition")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"transition must be square, not shape {tuple(matrix.shape)}")
        super().__init__(len(matrix), noise, dims=dims, learn_noise=learn_noise)
        gain = None if control_matrix is None else as_constant(control_matrix, "control_matrix")
        if gain is not None and (gain.ndim != 2 or len(gain) != self.size):
            raise InputError(
                f"control_matrix must have shape ({self.size}, Du), not {tuple(gain.shape)}"
            )
        hold(self, "transition", matrix)
        hold(self, "control_matrix", gain)
        self.control_size = 0 if gain is None else gain.shape[1]

    def forward(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        moved = state @ self.transition.to(state).mT
        if control is None or self.control_matrix is None:
            return moved
        return moved + control @ self.control_matrix.to(state).mT

    def jacobian(self, state: Tensor, dt: Tensor, control: Tensor | None = None) -> Tensor:
        return self.transition.to(state).expand(*state.shape, self.size)

    def noise_root(self, dt: Tensor) -> Tensor:
        return self.noise.root().to(dt).expand(*dt.shape, self.size, self.size)
