"""Random filtering problems for every built-in model."""

import torch

import dswtorch as dsw

F64 = torch.float64


def covariance(size, scale=1.0):
    """Full, so that a transposed root shows."""
    root = torch.randn(size, size, dtype=F64)
    return scale * (root @ root.T / size + 0.5 * torch.eye(size, dtype=F64))


LEARN = {"learn_noise": True, "learn_offset": True, "learn_scale": True}
MOTIONS = {
    "walk": lambda: dsw.RandomWalk(3, covariance(3, 0.2), learn_noise=True),
    "velocity": lambda: dsw.ConstantVelocity(2, covariance(2, 0.2), learn_noise=True),
    "acceleration": lambda: dsw.ConstantAcceleration(1, 0.2, learn_noise=True),
    "damped": lambda: dsw.DampedVelocity(1, 0.2, learn_noise=True),
    "turn": lambda: dsw.CoordinatedTurn([0.2, 0.1], 0.05, learn_noise=True),
    "linear": lambda: dsw.LinearMotion(
        torch.eye(3) + 0.1 * torch.randn(3, 3),
        covariance(3, 0.05),
        control_matrix=torch.randn(3, 2),
        learn_noise=True,
    ),
}
PROJECTION = [[2.0, 0.1, 0.3, 0.5], [-0.2, 2.0, 0.1, 0.2], [0.1, 0.05, 0.2, 6.0]]
SENSORS = {
    "rotating": lambda: dsw.RotatingVector(covariance(2, 0.3), **LEARN),
    "position": lambda: dsw.Position(2, [0.2, 0.4], **LEARN),
    "linear": lambda: dsw.LinearSensor(torch.randn(2, 3), covariance(2), **LEARN),
    "range": lambda: dsw.Range(2, 0.3, anchor=[4.0, -5.0, 1.0], **LEARN),
    "bearing": lambda: dsw.Bearing(0.1, origin=[7.0, 0.0], **LEARN),  # looks across ±180°
    "delay": lambda: dsw.TimeDifference(
        3, covariance(2, 0.1), receivers=6 * torch.randn(2, 2, 3), speed=2.0, **LEARN
    ),
    "camera": lambda: dsw.PinholeCamera(0.1, projection=PROJECTION, **LEARN),
}


def build(motion, sensors, **options):
    """A float64 filter whose learned values have moved off their start."""
    ekf = dsw.DSWEKF(MOTIONS[motion](), {name: SENSORS[name]() for name in sensors}, **options)
    for parameter in ekf.double().parameters():
        parameter.data.normal_(0, 0.05)
    return ekf


def problem(ekf, batch=3, steps=6, missing=0.25):
    """Arguments for `ekf`, with gaps and uneven steps. Weights are left to the caller."""
    size = ekf.motion.size
    state = 0.5 * torch.randn(batch, steps, size, dtype=F64)
    observations = {}
    for name, sensor in ekf.sensors.items():
        observed = sensor.expect(state)[0].detach()
        observed = observed + 0.2 * torch.randn_like(observed)
        observations[name] = observed.masked_fill(torch.rand(batch, steps, 1) < missing, torch.nan)
    arguments = {
        "observations": observations,
        "prior": dsw.Gaussian(0.5 * torch.randn(batch, size, dtype=F64), covariance(size)),
        "dt": 0.05 + 0.5 * torch.rand(batch, steps, dtype=F64),
    }
    if ekf.motion.control_size:
        arguments["control"] = torch.rand(batch, steps, ekf.motion.control_size, dtype=F64)
    return arguments


def azimuth_filter(backend="auto", noise=0.01, **options):
    sensors = {name: dsw.RotatingVector(noise=noise, **options) for name in ("audio", "video")}
    return dsw.DSWEKF(dsw.ConstantVelocity(dims=1, noise=0.3, **options), sensors, backend)


def unit_vector(angle):
    return torch.stack([angle.cos(), angle.sin()], -1)
