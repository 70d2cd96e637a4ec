import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm
from torch.testing import assert_close

import dswtorch as dsw
from tests.filters.scenes import F64, MOTIONS, SENSORS, covariance


@pytest.mark.parametrize("kind", [dsw.RandomWalk, dsw.ConstantVelocity, dsw.ConstantAcceleration])
def test_kinematic_models_discretise_their_differential_equation(kind):
    density, dt = covariance(2), torch.tensor(0.7, dtype=F64)
    motion = kind(2, density)
    drift, drive = np.eye(motion.size, k=2), np.eye(motion.size)[:, -2:]

    def spread(t):
        return expm(drift * t) @ drive @ density.numpy() @ drive.T @ expm(drift * t).T

    state, root = torch.randn(motion.size, dtype=F64), motion.noise_root(dt)
    np.testing.assert_allclose(motion(state, dt), expm(drift * 0.7) @ state.numpy())
    np.testing.assert_allclose(root @ root.T, quad_vec(spread, 0, 0.7)[0])


@pytest.mark.parametrize("rate", [0.0, 1e-9, 0.59, 0.61, -4.0])
def test_the_coordinated_turn_solves_its_differential_equation(rate):
    start = [1.0, 2.0, 3.0, -1.0, rate]
    solution = solve_ivp(
        lambda t, x: [x[2], x[3], -rate * x[3], rate * x[2], 0],
        (0, 1),
        start,
        rtol=1e-11,
        atol=1e-12,
    )
    motion, state = dsw.CoordinatedTurn(1.0, 1.0), torch.tensor(start, dtype=F64)
    dt = torch.ones((), dtype=F64)
    np.testing.assert_allclose(motion(state, dt), solution.y[:, -1], atol=1e-8)
    assert_close(motion.jacobian(state, dt), torch.func.jacrev(motion)(state, dt))


@pytest.mark.parametrize("name", MOTIONS)
def test_motion_jacobians_match_autograd(name):
    motion = MOTIONS[name]()
    state, dt = torch.randn(4, motion.size, dtype=F64), torch.rand(4, dtype=F64)
    assert_close(motion.jacobian(state, dt), torch.vmap(torch.func.jacrev(motion))(state, dt))


@pytest.mark.parametrize("name", SENSORS)
def test_sensor_jacobians_match_autograd(name):
    sensor, state = SENSORS[name](), torch.randn(4, dtype=F64)
    sensor.offset.data.fill_(0.2), sensor.log_scale.data.fill_(0.3)
    assert_close(sensor.expect(state)[1], torch.func.jacrev(lambda x: sensor.expect(x)[0])(state))


@pytest.mark.parametrize(
    ("sensor", "expected"),
    [
        (dsw.RotatingVector(1.0), [math.cos(3), math.sin(3)]),
        (dsw.Range(2, 1.0, anchor=[0, 0, 12]), [13]),
        (dsw.Bearing(1.0, origin=[3, 0]), [math.pi / 2]),
        (dsw.TimeDifference(3, 1.0, receivers=[[[0, 0, 2], [3, 4, 0]]], speed=6), [0.5]),
        (dsw.PinholeCamera(1.0, projection=[[10, 0, 5, 0], [0, 10, 7, 0], [0, 0, 1, 0]]), [20, 27]),
    ],
)
def test_sensors_measure_what_geometry_says(sensor, expected):
    assert sensor.expect(torch.tensor([3.0, 4.0, 2.0]))[0].tolist() == pytest.approx(expected)


def test_noise_offset_and_scale_are_recovered_by_learning():
    noise = torch.tensor([[0.5, -0.3], [-0.3, 0.4]])
    truth = 3 * torch.randn(64, 60, 2)
    second = 1.2 * truth + 0.7 + torch.randn(64, 60, 2) @ torch.linalg.cholesky(noise).T
    sensor = dsw.Position(2, torch.eye(2), learn_noise=True, learn_offset=True, learn_scale=True)
    motion = dsw.LinearMotion(torch.zeros(2, 2), 9.0)
    ekf = dsw.DSWEKF(motion, {"exact": dsw.Position(2, 1e-4), "second": sensor})
    optimizer = torch.optim.Adam(ekf.parameters(), 0.05)
    for _ in range(150):
        optimizer.zero_grad()
        (-ekf({"exact": truth, "second": second}).log_likelihood.mean()).backward()
        optimizer.step()
    assert_close(sensor.noise.covariance(), noise, atol=0.05, rtol=0)
    assert_close(sensor.offset, torch.full((2,), 0.7), atol=0.05, rtol=0)
    assert_close(sensor.log_scale.exp(), torch.full((2,), 1.2), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (-0.1, "positive"),
        (math.nan, "finite"),
        ([1, 2, 3], "shape"),
        ([[1, 2], [2, 1]], "positive"),
    ],
)
def test_bad_noise_is_refused(noise, message):
    with pytest.raises(dsw.InputError, match=message):
        dsw.RotatingVector(noise)
