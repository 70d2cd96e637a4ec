"""The filter and the smoother against implementations that share no code with them."""

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from torch.testing import assert_close

import dswtorch as dsw
from tests.filters.scenes import F64, azimuth_filter, build, covariance, problem, unit_vector

BACKENDS = ["torch", "fused"]


def equation_16(x, P, F, Q, matrices, noises, observed, weights):
    """One step by the paper's block system for the gains."""
    x, P = F @ x, F @ P @ F.T + Q
    seen = [m for m, y in enumerate(observed) if not np.isnan(y).any()]
    if not seen:
        return x, P
    H, R = matrices, noises
    left = np.block(
        [[weights[j] * H[i] @ P @ H[j].T + (R[i] if i == j else 0) for j in seen] for i in seen]
    )
    stacked = np.linalg.solve(left, np.vstack([H[i] @ P for i in seen]))
    gains = np.split(stacked, np.cumsum([len(H[i]) for i in seen])[:-1])
    pairs = list(zip(seen, gains, strict=True))
    shift = sum(weights[m] * K.T @ (observed[m] - H[m] @ x) for m, K in pairs)
    return x + shift, (np.eye(len(x)) - sum(weights[m] * K.T @ H[m] for m, K in pairs)) @ P


@pytest.mark.parametrize("backend", BACKENDS)
@given(seed=st.integers(0, 2**31), shape=st.sampled_from([(1, (1,)), (3, (3, 3, 3)), (4, (1, 2))]))
def test_equation_16_on_random_models(backend, seed, shape):
    torch.manual_seed(seed)
    size, rows = shape
    F, Q = 0.7 * torch.randn(size, size, dtype=F64), covariance(size)
    H, R = [torch.randn(n, size, dtype=F64) for n in rows], [covariance(n) for n in rows]
    sensors = {f"s{m}": dsw.LinearSensor(H[m], R[m]) for m in range(len(rows))}
    ekf = dsw.DSWEKF(dsw.LinearMotion(F, Q), sensors, backend)
    arguments = problem(ekf, batch=3, steps=3)  # B = T = D, where a wrong axis still fits
    weights = 2 * torch.rand(3, 3, len(rows), dtype=F64) * (torch.rand(3, 3, len(rows)) > 0.2)
    track = ekf(weights=weights, **arguments)

    model = F.numpy(), Q.numpy(), [h.numpy() for h in H], [r.numpy() for r in R]
    for b in range(3):
        x, P = arguments["prior"].mean[b].numpy(), arguments["prior"].covariance.numpy()
        for t in range(3):
            observed = [y[b, t].numpy() for y in arguments["observations"].values()]
            x, P = equation_16(x, P, *model, observed, weights[b, t].numpy())
            np.testing.assert_allclose(track.mean[b, t], x, atol=1e-10)
            np.testing.assert_allclose(track.covariance[b, t], P, atol=1e-10)


@pytest.mark.parametrize("backend", BACKENDS)
def test_filter_likelihood_and_smoother_match_filterpy(backend):
    density, H, R = covariance(2), torch.randn(3, 4, dtype=F64), covariance(3)
    ekf = dsw.DSWEKF(dsw.ConstantVelocity(2, density), {"y": dsw.LinearSensor(H, R)}, backend)
    arguments = problem(ekf, batch=1, steps=25)
    track = ekf(**arguments)
    smoothed = ekf.smooth(track, arguments["dt"])

    reference = KalmanFilter(4, 3)
    reference.x, reference.P = (part.squeeze(0).numpy() for part in arguments["prior"])
    reference.H, reference.R = H.numpy(), R.numpy()
    steps = arguments["dt"][0].tolist()
    Fs = [np.kron([[1, dt], [0, 1]], np.eye(2)) for dt in steps]
    Qs = [np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], density) for dt in steps]
    means, covariances, likelihoods = [], [], []
    for y, F, Q in zip(arguments["observations"]["y"][0].numpy(), Fs, Qs, strict=True):
        reference.predict(F=F, Q=Q)
        missing = np.isnan(y).any()
        reference.update(None if missing else y)
        means.append(reference.x.copy())
        covariances.append(reference.P.copy())
        likelihoods.append(0 if missing else reference.log_likelihood)
    np.testing.assert_allclose(track.mean[0], means, atol=1e-10)
    np.testing.assert_allclose(track.covariance[0], covariances, atol=1e-10)
    np.testing.assert_allclose(track.log_likelihood[0], likelihoods, atol=1e-9)
    means, covariances, *_ = reference.rts_smoother(np.array(means), np.array(covariances), Fs, Qs)
    np.testing.assert_allclose(smoothed.mean[0], means, atol=1e-9)
    np.testing.assert_allclose(smoothed.covariance[0], covariances, atol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
def test_iterated_update_finds_the_posterior_mode(backend):
    anchors, ranges, weights = np.array([[0.0, 0], [4, 0]]), np.array([3.0, 2.5]), [0.7, 0.2]
    sensors = {str(i): dsw.Range(2, 0.01, anchor=a.tolist()) for i, a in enumerate(anchors)}
    ekf = dsw.DSWEKF(dsw.RandomWalk(2, 0.0), sensors, backend, iterations=8)
    prior = dsw.Gaussian(torch.tensor([1.0, 3.0]), torch.eye(2))
    observed = {str(i): torch.full((1, 1, 1), r, dtype=F64) for i, r in enumerate(ranges)}
    track = ekf(observed, torch.tensor([[weights]], dtype=F64), prior)

    def residuals(x):
        misfit = (np.linalg.norm(x - anchors, axis=1) - ranges) / 0.1
        return np.concatenate([x - [1, 3], np.sqrt(weights) * misfit])

    mode = least_squares(residuals, [1, 3], xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(track.mean[0, 0], mode, atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_real_recording_matches_its_published_tracks(backend, shared_data):
    table = dsw.read_table(shared_data / "kavloc" / "kavloc.csv")
    expected = np.loadtxt(shared_data / "kavloc" / "expected.txt")
    vectors = {
        name: unit_vector(torch.tensor(table.columns[f"{name}.azimuth_deg"]).deg2rad())[None]
        for name in ("audio", "video", "truth")
    }
    truth = vectors.pop("truth")
    fit = torch.stack([-(y - truth).square().sum(-1) / 0.02 for y in vectors.values()], -1)
    present = fit.isfinite().double()
    equal = present / present.sum(-1, keepdim=True).clamp_min(1)
    for column, weights in enumerate([None, equal, dsw.dirichlet_oracle(fit, 1.1)], start=1):
        prior = dsw.Gaussian(torch.zeros(2), torch.eye(2))
        track = azimuth_filter(backend)(vectors, weights, prior=prior, dt=1 / 15)
        np.testing.assert_allclose(track.mean[0, :, 0].rad2deg(), expected[:, column], atol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradcheck_at_weight_zero_and_with_missing_rows(backend):
    missing = torch.tensor([[0, 1, 0], [0, 0, 1]], dtype=torch.bool)[..., None]
    zero = torch.tensor([[[1, 0], [0, 1], [1, 1]], [[0, 0], [1, 0], [0, 1]]], dtype=torch.bool)

    def run(audio, video, weights, mean, spread, process, noise):
        sensors = {"audio": dsw.RotatingVector(noise), "video": dsw.RotatingVector(0.2)}
        ekf = dsw.DSWEKF(dsw.ConstantVelocity(1, process), sensors, backend)
        observations = {"audio": audio.masked_fill(missing, torch.nan), "video": video}
        return ekf(observations, weights, dsw.Gaussian(mean, spread), 0.3)

    # Central differences step to either side, so 0 is approached to within their step.
    weights = torch.rand(2, 3, 2, dtype=F64).masked_fill(zero, 1e-6)
    inputs = [*torch.randn(2, 2, 3, 2, dtype=F64), weights, torch.randn(2, dtype=F64)]
    inputs += [covariance(2), torch.tensor(0.3, dtype=F64), covariance(2)]
    assert torch.autograd.gradcheck(run, [x.clone().requires_grad_() for x in inputs])

    def slope_at(value):
        moved = weights.masked_fill(zero, value).requires_grad_()
        return torch.autograd.grad(run(*inputs[:2], moved, *inputs[3:]).mean.sum(), moved)[0]

    assert_close(slope_at(0.0), slope_at(1e-9), atol=1e-6, rtol=1e-6)
    assert slope_at(0.0)[0, 0, 0] != 0


def test_a_large_state_is_its_independent_axes():
    observed = torch.randn(1, 6, 8, dtype=F64, requires_grad=True)
    results = []
    for dims, y in ((8, observed), (1, observed.transpose(0, 2))):
        ekf = dsw.DSWEKF(dsw.ConstantVelocity(dims, 0.3), {"y": dsw.Position(dims, 0.1)}, "torch")
        positions = ekf.smooth(ekf({"y": y})).mean[..., :dims]
        slope = torch.autograd.grad(positions.square().sum(), observed)[0]
        results.append((positions if dims > 1 else positions.transpose(0, 2), slope))
    assert_close(*results)


def test_smoother_gradcheck():
    ekf = build("turn", ("position",))
    arguments = problem(ekf, batch=1, steps=4)

    def run(weights):
        return ekf.smooth(ekf(weights=weights, **arguments), arguments["dt"])[:2]

    assert torch.autograd.gradcheck(run, torch.rand(1, 4, 1, dtype=F64, requires_grad=True))
