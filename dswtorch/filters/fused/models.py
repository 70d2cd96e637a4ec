"""The built-in models on scalar expressions. Their Jacobians are derived, not written."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dswtorch.filters.fused.expression import (
    Array,
    Scalar,
    absolute,
    atan2,
    cos,
    exp,
    less,
    maximum,
    nearest_integer,
    sin,
    sqrt,
    where,
)
from dswtorch.models import motion, sensors

Values = Mapping[str, Any]


class SensorKind(NamedTuple):
    """What the kernel must know of a sensor, besides its tensors."""

    type: type[sensors.Sensor]
    state_needed: int
    speed: float | None


def as_root(compact: Array) -> Array:
    """Standard deviations (D,) or a lower root (D, D), as a matrix whose zeros are known."""
    return np.diag(compact) if compact.ndim == 1 else np.tril(compact)


def _kinematic(state: Array, values: Values) -> Array:
    dt, levels = values["dt"], state.reshape(-1, len(values["noise"]))
    taylor = [1.0, dt, dt * dt / 2]
    order = len(levels)
    return np.concatenate(
        [sum(levels[j] * taylor[j - i] for j in range(i, order)) for i in range(order)]
    )


def _damped(state: Array, values: Values) -> Array:
    if "control" not in values:
        return _kinematic(state, values)
    (position, velocity), decay = state.reshape(2, -1), values["control"][0] * values["dt"]
    travel = values["dt"] * (1 + decay / 6) / (1 + decay * (4 + decay) / 6)
    return np.concatenate([position + velocity * travel, velocity * exp(-decay)])


def _kinematic_noise(size: int, values: Values) -> Array:
    dt, order = values["dt"], size // len(values["noise"])
    growth = np.array([sqrt(dt) * math.prod([dt] * power) for power in reversed(range(order))])
    return np.kron(growth[:, None] * np.array(motion.UNIT_ROOTS[order]), as_root(values["noise"]))


def _rotate(angle: Scalar, vector: Array) -> Array:
    return np.array([[cos(angle), -sin(angle)], [sin(angle), cos(angle)]]) @ vector


def _turn(state: Array, values: Values) -> Array:
    half = state[4] * values["dt"] / 2
    small = less(absolute(half), motion.SINC_LIMIT)
    near, far = where(small, half, 0.0), where(small, 1.0, half)
    series: Any = 0.0
    for coefficient in reversed(motion.SINC_SERIES):
        series = series * near * near + coefficient
    chord = _rotate(half, state[2:4]) * (values["dt"] * where(small, series, sin(far) / far))
    return np.concatenate([state[:2] + chord, _rotate(2 * half, state[2:4]), state[4:]])


def _turn_noise(size: int, values: Values) -> Array:
    root = np.zeros((5, 5), dtype=object)
    root[:4, :4] = _kinematic_noise(4, values)
    root[4, 4] = sqrt(values["dt"]) * values["turn_noise"][0]
    return root


def _linear(state: Array, values: Values) -> Array:
    moved = values["transition"] @ state
    return moved + values["control_matrix"] @ values["control"] if "control" in values else moved


# For each type: the next state, and a root of the process noise.
MOTIONS: dict[type, tuple[Callable[[Array, Values], Any], Callable[[int, Values], Array]]] = {
    motion.RandomWalk: (_kinematic, _kinematic_noise),
    motion.ConstantVelocity: (_kinematic, _kinematic_noise),
    motion.ConstantAcceleration: (_kinematic, _kinematic_noise),
    motion.DampedVelocity: (_damped, _kinematic_noise),
    motion.CoordinatedTurn: (_turn, _turn_noise),
    motion.LinearMotion: (_linear, lambda size, values: as_root(values["noise"])),
}


def _distance(position: Array, point: Array) -> Scalar:
    gap = np.append(position, [0.0] * (len(point) - len(position))) - point
    return sqrt(gap @ gap + sensors.MIN_SQUARED_DISTANCE)


def _bearing(position: Array, origin: Array, kind: SensorKind) -> list[Scalar]:
    x, y = position - origin[:2]
    return [atan2(y, where(less(sensors.MIN_SQUARED_DISTANCE, x * x + y * y), x, 1.0))]


def _time_difference(position: Array, receivers: Array, kind: SensorKind) -> list[Scalar]:
    assert kind.speed is not None
    return [
        (_distance(position, first) - _distance(position, second)) / kind.speed
        for first, second in receivers.reshape(-1, 2, 3)
    ]


def _pinhole(position: Array, projection: Array, kind: SensorKind) -> Array:
    point = projection.reshape(3, 4) @ np.append(position, 1.0)
    return point[:2] / maximum(point[2], sensors.MIN_DEPTH)


# For each type: the measurement, from the part of the state it needs and from its geometry.
SENSORS: dict[type, Callable[[Array, Array, SensorKind], Any]] = {
    sensors.RotatingVector: lambda angle, geometry, kind: angle,
    sensors.Position: lambda position, geometry, kind: position,
    sensors.LinearSensor: lambda state, matrix, kind: matrix.reshape(-1, len(state)) @ state,
    sensors.Range: lambda position, anchor, kind: [_distance(position, anchor)],
    sensors.Bearing: _bearing,
    sensors.TimeDifference: _time_difference,
    sensors.PinholeCamera: _pinhole,
}


def measure(kind: SensorKind, state: Array, geometry: Array, values: Values) -> list[Scalar]:
    """The calibrated measurement in `state`."""
    value = np.array(SENSORS[kind.type](state[: kind.state_needed], geometry, kind))
    if "log_scale" in values:
        value = value * np.array([exp(log_scale) for log_scale in values["log_scale"]])
    value = value + values.get("offset", 0.0)
    return [cos(value[0]), sin(value[0])] if kind.type is sensors.RotatingVector else list(value)


def residual(kind: SensorKind, observed: Array, expected: Array) -> Array:
    gap = observed - expected
    if kind.type is sensors.Bearing:
        return gap - math.tau * nearest_integer(gap[0] / math.tau)
    return gap
