"""What real measurements bring: half rows, their own noise, none at all, and far origins."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.testing import assert_close

import dswtorch as dsw
from tests.filters.scenes import F64, azimuth_filter, covariance

pytestmark = pytest.mark.parametrize("backend", ["torch", "fused"])


def textbook(transition, process, matrix, noises, observed):
    """One sequence from N(0, I), with the missing rows of H and R struck out."""
    x, P, history = np.zeros(len(transition)), np.eye(len(transition)), []
    for y, R in zip(observed, noises, strict=True):
        x, P, seen, score = transition @ x, transition @ P @ transition.T + process, y == y, 0
        if seen.any():
            H = matrix[seen]
            S = H @ P @ H.T + R[seen][:, seen]
            score, K = multivariate_normal(H @ x, S).logpdf(y[seen]), P @ H.T @ np.linalg.inv(S)
            x, P = x + K @ (y[seen] - H @ x), P - K @ S @ K.T
        history.append((x, P, score))
    return [torch.tensor(np.array(part)) for part in zip(*history, strict=True)]


@pytest.mark.parametrize("given", [None, "variances", "covariances"])
def test_half_rows_and_each_rows_own_noise(backend, given):
    model = 0.7 * torch.randn(2, 2, dtype=F64), covariance(2), torch.randn(3, 2, dtype=F64)
    observed, configured = torch.randn(1, 12, 3, dtype=F64), covariance(3)
    observed[torch.rand(1, 12, 3) < 0.4] = math.nan
    noises = torch.stack([covariance(3) if given else configured for _ in range(12)])
    noise = noises.diagonal(dim1=1, dim2=2) if given == "variances" else noises
    noises = noise.diag_embed() if given == "variances" else noises
    sensor = dsw.LinearSensor(model[2], configured)
    ekf = dsw.DSWEKF(dsw.LinearMotion(*model[:2]), {"y": sensor}, backend)
    track = ekf({"y": observed}, noise={"y": noise[None]} if given else None)
    expected = textbook(*(x.numpy() for x in (*model, noises, observed[0])))
    assert_close([track.mean[0], track.covariance[0], track.log_likelihood[0]], expected)


def test_half_a_direction_is_no_direction(backend):
    assert not azimuth_filter(backend)({"audio": torch.tensor([[[math.nan, 1.0]]])}).mean.any()


@pytest.mark.parametrize("nothing", [{}, {"z": None}, {"z": torch.full((1, 1), math.nan)}])
def test_an_empty_step_only_predicts(backend, nothing):
    ekf = dsw.DSWEKF(dsw.ConstantVelocity(1, 0.1), {"z": dsw.Position(1, 1.0)}, backend)
    belief = ekf.step(dsw.Gaussian(torch.tensor([[0.0, 2.0]]), torch.eye(2)[None]), nothing, dt=0.5)
    assert belief.mean.tolist() == [[1.0, 2.0]]
    assert belief.covariance[0, 0, 0].item() == pytest.approx(1.25 + 0.1 * 0.5**3 / 3, rel=1e-5)


SEEN = torch.tensor([1.0, 2.1, 2.9, 4.2, 5.0], dtype=F64).view(1, 5, 1)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_the_track_goes_through_exact_measurements(backend, dtype):
    sensors = {"z": dsw.Position(1, 0.0), "twin": dsw.Position(1, 0.0), "vague": dsw.Position(1, 1)}
    observed = {"z": SEEN.to(dtype), "twin": SEEN.to(dtype), "vague": -SEEN.to(dtype)}
    track = dsw.DSWEKF(dsw.ConstantVelocity(1, 0.1), sensors, backend)(observed)
    assert_close(track.mean[..., :1], observed["z"], rtol=1e-5, atol=0)
    assert all(part.isfinite().all() for part in track)


def test_the_gradient_at_no_process_noise(backend):
    process = torch.zeros((), dtype=F64, requires_grad=True)
    ekf = dsw.DSWEKF(dsw.ConstantVelocity(1, process), {"z": dsw.Position(1, 1.0)}, backend)
    ekf({"z": SEEN}).log_likelihood.sum().backward()
    assert process.grad.item() == pytest.approx(-1.429, abs=1e-3)  # by finite differences


def test_float32_that_is_coarser_than_the_noise_warns(backend):
    north = torch.full((1, 4, 1), 5.4e6)
    prior = dsw.Gaussian(north[0, 0], torch.eye(1))

    def run(sensor, observed):
        return dsw.DSWEKF(dsw.RandomWalk(1, 0.01), {"y": sensor}, backend)(
            {"y": observed}, None, prior
        )

    with pytest.warns(dsw.InputWarning, match=r"observations\['y'\] reaches 5e\+06"):
        run(dsw.Position(1, 0.01), north)
    with pytest.warns(dsw.InputWarning, match=r"the state reaches 5e\+06"):
        run(dsw.Range(1, 0.01, anchor=[5.4e6 - 3]), torch.full((1, 4, 1), 3.0))
    with warnings.catch_warnings(action="error"):
        run(dsw.Position(1, 0.01), north.double())
        run(dsw.Position(1, 25.0), north)
