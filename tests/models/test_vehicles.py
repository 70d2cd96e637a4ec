import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import dswtorch as dsw

NAN = math.nan


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def drive(motion, state, controls, dt):
    for control in controls:
        state = motion(state, tensor(dt)[0], None if control is None else tensor(*control))
    return state


def variances(motion, state, control):
    return motion.driven_noise_root(state, tensor(1)[0], control).square().sum(-1)


@pytest.mark.parametrize("control", [(2, 0.8), (NAN, NAN), None])
def test_the_unicycle_solves_its_differential_equation(control):
    path = solve_ivp(
        lambda t, x: [2 * np.cos(x[2]), 2 * np.sin(x[2]), 0.8], (0, 1.5), [1, 2, 3], rtol=1e-10
    )
    rates = (0, 0) if control == (2, 0.8) else (2, 0.8)
    moved = drive(dsw.Unicycle(1.0), tensor(1, 2, 3, *rates), [control], 1.5)
    np.testing.assert_allclose(moved, [*path.y[:, -1], 2, 0.8], atol=1e-5)


@pytest.mark.parametrize("delay", [-0.1, 0.03, 0.4])
@pytest.mark.parametrize("dt", [0.01, 0.5])
def test_a_delay_costs_its_seconds_at_any_rate(delay, dt):
    moved = drive(dsw.Unicycle(1.0, delay=delay), tensor(0, 0, 0, 0, 0), [(2, 0)] * int(6 / dt), dt)
    assert moved[0] == pytest.approx(2 * (6 - delay), abs=1e-5)


def test_the_unicycles_noise_follows_its_heading_and_grows_without_odometry():
    motion, north = dsw.Unicycle([4, 1, 0.5], [8, 2]), tensor(0, 0, math.pi / 2, 0, 0)
    assert_close(variances(motion, north, tensor(1, 0)), tensor(1, 4, 0.5, 0, 0))
    assert_close(variances(motion, north, tensor(NAN, NAN)), tensor(1, 6, 1, 8, 2))


def test_a_bias_keeps_its_variance():
    motion, state = dsw.Unicycle(1.0, biases=[9], bias_seconds=4), tensor(0, 0, 0, 0, 0, 1)
    kept = drive(motion, state, [None], 1)[5]
    assert kept == pytest.approx(math.exp(-1 / 4))
    assert 9 * kept**2 + variances(motion, state, None)[5] == pytest.approx(9)


def test_learned_odometry_leaves_rest_alone_and_no_nan_in_the_gradient():
    motion = dsw.Unicycle(1.0, learn_odometry=True)
    for parameter in motion.parameters():
        parameter.data.fill_(1)
    assert not drive(motion, tensor(0, 0, 0, 0, 0), [(0, 0)], 1).any()
    drive(motion, tensor(0, 0, 0, 1, 1), [(NAN, NAN), (1, 0.5)], 1).sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.all() for p in motion.parameters())


@pytest.mark.parametrize(("depth", "distance"), [(0, 5), (1, 4)])
def test_range_and_bearing_from_a_pose(depth, distance):
    sensor = dsw.RangeBearing(1.0, landmark=[-2, 5], depth=depth)
    assert_close(sensor.expect(tensor(1, 1, math.pi / 2))[0], tensor(distance, math.atan2(3, 4)))
    assert_close(sensor.residual(tensor(10, 3), tensor(0, -3)), tensor(10, 6 - math.tau))


def test_a_compass_shows_the_heading_with_its_bias():
    assert dsw.Compass(1.0, bias_at=3).expect(tensor(0, 0, 3, 0.1))[0] == pytest.approx(3.1)


def test_odometry_takes_a_receiver_round_a_corner_and_through_a_stop():
    motion = dsw.Receiver([1, 1], [1, 1], [1, 1, 1])
    state = tensor(0, 0, 6.4e6, 5, 0, 0, 100, 2, 5)  # at the north pole, going along +x
    quarter = [(5, math.pi / 20, NAN, NAN, NAN)] * 1000
    state = drive(motion, state, quarter, 0.01)
    radius = 100 / math.pi
    assert_close(state, tensor(radius, radius, 6.4e6, 0, 5, 0, 120, 2, 5), atol=1e-2, rtol=0)
    stopped = drive(motion, state, [(0, 0, NAN, NAN, NAN)] * 9, 1)
    assert_close(stopped[:3], state[:3])
    assert_close(drive(motion, stopped, [(-3, 0, 0, 0, 1)], 1)[3:5], -0.6 * state[3:5])


def test_a_receiver_is_shaken_less_upward():
    motion, state = dsw.Receiver([4, 0.25], [1, 1], [1, 1, 1]), tensor(0, 6.4e6, *[0] * 7)
    assert_close(variances(motion, state, None)[3:6], tensor(4, 0.25, 4))
    assert_close(variances(motion, state, tensor(NAN, NAN, 0, 0, 1))[3:6], tensor(4, 4, 0.25))


def test_a_pseudorange_has_the_clock_and_its_systems_offset_but_no_jump():
    sensor, state = dsw.Pseudorange(1.0, systems=2), tensor(1, 0, 0, 9, 9, 9, 100, 9, 20, 7, 9)
    satellite = tensor(1, 3e6, 4e6, 0, 1)
    expected, slope = sensor.expect(state, satellite)
    assert expected == 5e6 + 107
    assert_close(slope, torch.func.jacrev(sensor)(state, satellite))
    assert sensor.residual(expected + 3 - 7 * 299_792.458, expected) == pytest.approx(3)


def test_a_receivers_climb_dies_away():
    motion = dsw.Receiver([1, 1], [1, 1], [1, 1, 1], climb_seconds=4)
    state = drive(motion, tensor(6.4e6, 0, 0, 2, 0, 0, 0, 0, 0), [(NAN,) * 5] * 400, 0.01)
    assert state[3].item() == pytest.approx(2 / math.e)
    assert state[0].item() - 6.4e6 == pytest.approx(8 * (1 - 1 / math.e), rel=1e-4)
