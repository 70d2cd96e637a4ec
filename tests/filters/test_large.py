"""Models too large to unroll, whose matrix algebra must give what the square-root steps give."""

import pytest
import torch
from torch.testing import assert_close

import dswtorch as dsw
from dswtorch.filters import steps
from dswtorch.filters.allocation import new_array
from tests.filters.scenes import F64, LEARN, covariance, problem
from tests.filters.test_backends import outcome, softmax_weights

SIZE = 16


def linear(motion=None):
    transition, control = (torch.randn(SIZE, width, dtype=F64) / 5 for width in (SIZE, 2))
    sensors = {
        "wide": dsw.LinearSensor(torch.randn(19, SIZE, dtype=F64), 0.5, **LEARN),
        "full": dsw.Position(2, covariance(2), **LEARN),
    }
    own = dsw.LinearMotion(transition, covariance(SIZE), control_matrix=control, learn_noise=True)
    return dsw.DSWEKF(motion or own, sensors).double()


def curved(**options):
    sensors = {"range": dsw.Range(3, 0.3, anchor=[4.0, -5, 1], **LEARN), "all": dsw.Position(8, 1)}
    return dsw.DSWEKF(dsw.DampedVelocity(8, 0.3, learn_noise=True), sensors, **options).double()


def shared(ekf):
    prior = dsw.Gaussian(torch.zeros(SIZE, dtype=F64), covariance(SIZE))
    return problem(ekf, steps=3, missing=0) | {"prior": prior, "dt": 0.5}


def weighted(ekf):
    weights, scale = torch.rand(3, 3, 2, dtype=F64), 0.5 + torch.rand(3, 3, dtype=F64)
    weights[0, 1] = 0
    return problem(ekf, steps=3) | {"weights": weights, "process_scale": scale}


def watchful(ekf):
    return problem(ekf, steps=3) | {"weights": softmax_weights(3, 3, 2)}


@pytest.mark.parametrize(
    ("model", "call"),
    [
        (linear, shared),
        (linear, weighted),
        (linear, watchful),
        (lambda: linear(dsw.ConstantVelocity(8, 0.3)), shared),
        (lambda: linear(dsw.DampedVelocity(8, 0.3)), weighted),
        (curved, weighted),
        (lambda: curved(iterations=2), watchful),
    ],
)
def test_values_and_gradients_are_those_of_the_square_root_steps(model, call, monkeypatch):
    ekf = model()
    arguments = call(ekf)
    expected = outcome(ekf, "torch", arguments)
    monkeypatch.delattr(steps, "predict")
    assert_close(outcome(ekf, "auto", arguments), expected, rtol=1e-7, atol=1e-8)
    with torch.no_grad():
        track = ekf(**arguments)
    assert_close(track, expected[0], rtol=1e-7, atol=1e-8)
    assert torch.equal(track.covariance, track.covariance.mT)


@pytest.mark.parametrize("weights", [None, dsw.GateWeights(1e9)])
def test_a_vague_prior_and_a_precise_sensor_keep_their_digits_in_float32(weights):
    ekf = dsw.DSWEKF(dsw.ConstantVelocity(8, 1e-6), {"y": dsw.Position(8, 1e-4)})
    prior = dsw.Gaussian(torch.zeros(SIZE), 1e4 * torch.eye(SIZE))
    track = ekf({"y": 0.01 * torch.randn(1, 1, 8)}, weights, prior, dt=0.1)
    assert track.covariance.dtype == torch.float32
    assert_close(track.covariance[0, 0].diagonal()[:8], torch.full((8,), 1e-4), rtol=0.02, atol=0)


def test_second_derivatives_are_those_of_finite_differences():
    ekf = linear()
    arguments = problem(ekf, batch=1, steps=2, missing=0)

    def run(weights):
        track = ekf(**arguments, weights=weights)
        return track.mean.sum() + track.log_likelihood.sum()

    assert torch.autograd.gradgradcheck(run, torch.ones(1, 2, 2, dtype=F64, requires_grad=True))


def test_a_large_result_is_an_ordinary_tensor():
    array = new_array((3, 2**21), F64, torch.device("cpu"))
    assert array.is_contiguous() and not array._is_view() and array.data_ptr() % 64 == 0
    assert array.fill_(1).sum() == 3 * 2**21
