"""The rival filters against a Kalman filter and densities from other libraries."""

import math

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter
from scipy import integrate, stats

from dswtorch.angles import wrap
from dswtorch.filters.dswekf import DSWEKF
from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.particle import ParticleFilter
from dswtorch.filters.robust import Huber, StudentT
from dswtorch.models.motion import ConstantVelocity, LinearMotion, RandomWalk
from dswtorch.models.sensors import LinearSensor, Position, RotatingVector

F, Q = np.array([[0.9, 0.3], [-0.1, 0.8]]), np.array([[0.3, 0.1], [0.1, 0.2]])
H = {"a": np.array([[1.0, 0.5], [0.0, 1.0]]), "b": np.array([[1.0, -1.0]])}
R = {"a": np.array([[1.0, 0.4], [0.4, 2.0]]), "b": np.array([[0.8]])}
MOTION = LinearMotion(torch.tensor(F), torch.tensor(Q))
SENSORS = {name: LinearSensor(torch.tensor(H[name]), torch.tensor(R[name])) for name in H}
PRIOR = Gaussian(torch.tensor([0.5, -0.5]), torch.tensor([[1.0, 0.3], [0.3, 0.5]]))


def linear_observations(batch=3, steps=15):
    observations = {name: torch.randn(batch, steps, len(H[name])).double() for name in H}
    observations["a"][:, 4:7] = observations["b"][:, 6:9] = torch.nan
    return observations


def kalman(observations, weights):
    """Means, covariances and log-likelihoods of the first sequence, from filterpy with R / λ."""
    x, P, history = PRIOR.mean.double().numpy(), PRIOR.covariance.double().numpy(), []
    for t in range(weights.shape[1]):
        x, P, log_likelihood = F @ x, F @ P @ F.T + Q, 0
        for name, weight in zip(H, weights[0, t].tolist(), strict=True):
            if not (y := observations[name][0, t]).isnan().any():
                step = KalmanFilter(2, len(y))
                step.x, step.P = x, P
                step.update(y.numpy(), R[name] / weight, H[name])
                x, P, log_likelihood = step.x, step.P, log_likelihood + step.log_likelihood
        history.append((x, P, log_likelihood))
    return [np.array(part) for part in zip(*history, strict=True)]


@pytest.mark.parametrize("exponents", ["unit", "fixed", "adaptive"])
def test_particle_filter_converges_to_the_kalman_filter(exponents):
    observations = linear_observations(batch=1)
    weights = {
        "unit": torch.ones(1, 15, 2),
        "fixed": torch.tensor([0.3, 1.5]).expand(1, 15, 2),
        "adaptive": 0.1 + 2 * torch.rand(1, 15, 2),
    }[exponents]
    mean, covariance, log_likelihood = kalman(observations, weights)
    few, many = (
        ParticleFilter(MOTION, SENSORS, count)(observations, weights, PRIOR)
        for count in (400, 40_000)
    )
    rough, fine = (np.sqrt(np.mean((t.mean[0].numpy() - mean) ** 2)) for t in (few, many))
    assert fine < 0.01 and fine < rough / 4  # a hundred times the particles: a tenth, in theory
    np.testing.assert_allclose(many.covariance[0], covariance, atol=0.03)
    if exponents == "unit":
        np.testing.assert_allclose(many.log_likelihood[0], log_likelihood, atol=0.05)


def test_particle_track_does_not_depend_on_its_batch():
    observations, run = linear_observations(), ParticleFilter(MOTION, SENSORS, 200)
    alone = run({name: y[1:2] for name, y in observations.items()}, None, PRIOR)
    torch.testing.assert_close(run(observations, None, PRIOR).mean[1:2], alone.mean)


def test_particles_on_both_sides_of_the_cut_agree():
    behind = torch.tensor([-1.0, 0.0]).expand(1, 5, 2)
    run = ParticleFilter(ConstantVelocity(1, 0.1), {"a": RotatingVector(0.01)}, 2000)
    track = run({"a": behind}, None, Gaussian(torch.zeros(2), torch.diag(torch.tensor([9, 0.1]))))
    assert wrap(track.mean[..., 0] - math.pi).abs().max() < 0.05
    assert track.covariance[..., 0, 0].max() < 0.02


def weight_for(rule, surprise):
    """The weight of one measurement that lies `surprise` predicted deviations away."""
    ekf = DSWEKF(RandomWalk(1, 1.0), {"a": Position(1, 2.0)})
    return ekf({"a": torch.full((1, 1, 1), 2.0 * surprise)}, rule).weights.item()


@pytest.mark.parametrize("surprise", [0.0, 1.0, 6.0])
def test_student_weight_is_the_expected_precision(surprise):
    def joint(precision):  # Student-t noise is Gaussian with a gamma-distributed precision
        gaussian = stats.norm.pdf(surprise, scale=precision**-0.5)
        return stats.gamma.pdf(precision, 2, scale=1 / 2) * gaussian

    expected = integrate.quad(lambda p: p * joint(p), 0, 30)[0] / stats.t.pdf(surprise, 4)
    assert weight_for(StudentT(4), surprise) == pytest.approx(expected, rel=1e-4)


def test_huber_weight_bounds_the_influence():
    assert [weight_for(Huber(2), s) for s in (0.0, 1.9, 8.0)] == pytest.approx([1, 1, 0.25])


@pytest.mark.parametrize("rule", [StudentT(1e9), Huber(1e9)])
def test_robust_filters_without_tails_are_the_kalman_filter(rule):
    observations = linear_observations()
    track = DSWEKF(MOTION, SENSORS)(observations, rule, PRIOR)
    np.testing.assert_allclose(track.mean[0], kalman(observations, torch.ones(1, 15, 2))[0], 1e-5)
