"""Faults that users of other filters have met."""

import math

import pytest
import torch
from torch.testing import assert_close

import dswtorch as dsw
from dswtorch.angles import wrap
from tests.filters.scenes import F64, azimuth_filter, build, problem, unit_vector

BACKENDS = ["torch", "fused"]


def assert_sound(track):
    assert all(part.isfinite().all() for part in track)
    assert torch.equal(track.covariance, track.covariance.mT)
    assert not torch.linalg.cholesky_ex(track.covariance.double()).info.any()


def test_a_million_float32_steps_with_gaps_and_outliers():
    time = torch.arange(1_000_000, dtype=F64) / 15
    truth = (2 * (time / 5).sin()).float()
    observations = {}
    for name in ("audio", "video"):
        angle = truth + 0.02 * torch.randn_like(truth)
        angle = angle.where(torch.rand_like(angle) > 0.05, math.tau * torch.rand_like(angle))
        gap = (torch.rand_like(angle) < 0.2) | (time % 10_000 > 9_400)  # some last ten minutes
        observations[name] = unit_vector(angle.masked_fill(gap, torch.nan))[None]
    weights = dsw.SoftmaxWeights(*torch.full((2, 1, len(time), 2), 2.0))
    track = azimuth_filter("fused")(observations, weights, dt=1 / 15)
    assert_sound(track)
    assert wrap(track.mean[0, -5000:, 0] - truth[-5000:]).abs().median() < 0.03


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_vague_prior_and_a_precise_sensor_in_float32(backend):
    """The subtraction in (I − K H) P has no digits left here."""
    ekf = dsw.DSWEKF(dsw.ConstantVelocity(1, 1e-6), {"y": dsw.Position(1, 1e-4)}, backend)
    observed = 0.01 * torch.randn(1, 60, 1)
    prior = dsw.Gaussian(torch.zeros(2), 1e6 * torch.eye(2))
    narrow, wide = (ekf({"y": y}, prior=prior, dt=0.1) for y in (observed, observed.double()))
    assert_sound(narrow)
    assert_sound(ekf.smooth(narrow, 0.1))
    assert_close(narrow.covariance[:, 2:].double(), wide.covariance[:, 2:], rtol=0.05, atol=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_certain_prior_and_steps_of_no_length(backend):
    weights = torch.ones(1, 4, 2, requires_grad=True)
    observed = unit_vector(torch.ones(1, 4))
    prior = dsw.Gaussian(torch.zeros(2), torch.zeros(2, 2))
    dt = torch.tensor([[0.0, 0.0, 1.0, 0.0]])
    track = azimuth_filter(backend)({"audio": observed}, weights, prior, dt)
    track.mean.sum().backward()
    assert track.mean[0, 1].abs().max() < 1e-9 < 0.5 < track.mean[0, 2, 0]
    assert weights.grad.isfinite().all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_missing_rows_leave_every_gradient_finite(backend):
    ekf = azimuth_filter(backend, learn_noise=True)
    observed = torch.randn(2, 5, 2)
    observed[0], observed[1, 2, 0] = torch.nan, torch.nan
    logits = torch.zeros(2, 5, 2, requires_grad=True)
    weights = dsw.SoftmaxWeights(logits, torch.ones(2, 5, 2), reject=False)
    track = ekf({"audio": observed.requires_grad_()}, weights, dt=0.1)
    sum(part.sum() for part in track).backward()
    assert all(x.grad.isfinite().all() for x in (observed, logits, *ekf.parameters()))
    assert not track.weights[0].any() and not observed.grad[1, 2].any()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("motion", ["turn", "linear"])
def test_padding_does_not_change_a_shorter_sequence(backend, motion):
    ekf = build(motion, ("position",), backend=backend)
    arguments = problem(ekf, batch=2, steps=7)
    weights = torch.rand(2, 7, 1, dtype=F64)
    short = {name: value[:1, :4] for name, value in arguments.items() if torch.is_tensor(value)}
    prior = arguments["prior"]._replace(mean=arguments["prior"].mean[0])
    observed = {"position": arguments["observations"]["position"][:1, :4]}
    alone = ekf(observed, weights[:1, :4], prior, **short)
    alone_smoothed = ekf.smooth(alone, **short)

    arguments["dt"][0, 4:], weights[0, 4:] = torch.nan, -1
    arguments["observations"]["position"][0, 4:] = 1e9
    padded = ekf(weights=weights.requires_grad_(), lengths=[4, 7], **arguments)
    smoothed = ekf.smooth(padded, lengths=[4, 7], **{name: arguments[name] for name in short})
    assert_close([part[:1, :4] for part in (*padded, *smoothed)], [*alone, *alone_smoothed])
    assert_close(padded.last.mean[:1], alone.last.mean)
    smoothed.mean.sum().backward()
    assert weights.grad.isfinite().all() and not weights.grad[0, 4:].any()


@pytest.mark.parametrize("backend", BACKENDS)
def test_angles_cross_the_back_of_the_circle(backend):
    truth = torch.linspace(2.5, 4.0, 60)[None]
    ekf = azimuth_filter(backend)
    prior = dsw.Gaussian(torch.tensor([2.5, 0.0]), torch.eye(2))
    track = ekf({"audio": unit_vector(wrap(truth))}, prior=prior, dt=1 / 15)
    for estimate in (track, ekf.smooth(track, 1 / 15)):
        assert dsw.circular_rmse(estimate.mean[..., 0], wrap(truth)) < 0.02

    y = torch.linspace(1, -1, 60)
    bearing = torch.atan2(y, torch.tensor(-5.0))[None, :, None]
    ekf = dsw.DSWEKF(dsw.RandomWalk(2, [0.0, 1.0]), {"b": dsw.Bearing(1e-6)}, backend)
    prior = dsw.Gaussian(torch.tensor([-5.0, 1.0]), 1e-6 * torch.eye(2))
    assert_close(ekf({"b": bearing}, prior=prior).mean[0, :, 1], y, atol=0.01, rtol=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_filter_stays_in_float32_under_autocast(backend):
    ekf = build("linear", ("linear",), backend=backend).float()
    observed = torch.randn(2, 5, 2).bfloat16()
    expected = ekf({"linear": observed.float()})
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert_close(ekf({"linear": observed}), expected, rtol=0, atol=0)
