import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from dswtorch.models.motion import ConstantVelocity, Motion
from dswtorch.multitarget.mixture.density import Kernels, Mixture, draw, multiply, predict_unscented
from dswtorch.multitarget.mixture.interpolation import interpolate
from dswtorch.multitarget.mixture.reduction import reduce


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def random_mixture(count, size, batch=()):
    root = double(0.3 * torch.randn(*batch, count, size, size).tril(-1) + 0.7 * torch.eye(size))
    weights = double(torch.randn(*batch, count)).softmax(-1)
    return Mixture(weights, double(torch.randn(*batch, count, size)), root)


def density(mixture, points):
    parts = zip(*(part.numpy() for part in mixture), strict=True)
    return sum(w * multivariate_normal(mean, root @ root.T).pdf(points) for w, mean, root in parts)


def kernel_sum(kernels, points):
    return density(Mixture(kernels.weights, kernels.centres, kernels.widths.diag_embed()), points)


def moments(mixture):
    weights, means, roots = (part.numpy() for part in mixture)
    within = np.average(roots @ roots.transpose(0, 2, 1), 0, weights)
    return weights @ means, within + np.cov(means.T, aweights=weights, bias=True)


def test_the_unscented_prediction_is_exact_for_linear_motion():
    prior, dt, scale = random_mixture(3, 4, (2,)), 0.5, double([1.0, 3.0])
    predicted = predict_unscented(prior, ConstantVelocity(2, 1.0), double(dt), scale)
    move = double(np.kron([[1, dt], [0, 1]], np.eye(2)))
    noise = double(np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2)))
    expected = move @ prior.root @ prior.root.mT @ move.T + noise * scale[:, None, None, None] ** 2
    torch.testing.assert_close(predicted.mean, prior.mean @ move.T)
    torch.testing.assert_close(predicted.root @ predicted.root.mT, expected)


def test_the_unscented_prediction_has_the_true_moments_of_a_square():
    class Square(Motion):
        def forward(self, state, dt, control=None):
            return state**2

    prior = Mixture(double([1.0]), double([[2.0]]), double([[[0.5]]]))
    predicted = predict_unscented(prior, Square(1, 1.0), double(1.0), double(0.0))
    assert predicted.mean.item() == pytest.approx(2**2 + 0.5**2)
    assert predicted.root.item() ** 2 == pytest.approx(4 * 2**2 * 0.5**2 + 2 * 0.5**4)


def test_samples_have_the_moments_of_their_mixture():
    mixture = random_mixture(3, 2)
    samples = draw(mixture, double(torch.randn(40_000, 2))).numpy()
    mean, covariance = moments(mixture)
    np.testing.assert_allclose(samples.mean(0), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(samples.T), covariance, atol=0.04)


def test_the_product_is_proportional_to_the_product_of_the_densities():
    prior = random_mixture(3, 4)
    kernels = Kernels(
        double([0.2, 0.0, 1.5, 0.7]), double(torch.randn(4, 2)), double(0.3 + torch.rand(4, 2))
    )
    posterior = multiply(prior, kernels)
    points = np.random.default_rng(0).normal(size=(50, 4))
    ratio = density(posterior, points) / density(prior, points) / kernel_sum(kernels, points[:, :2])
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-8)
    assert posterior.weights.sum().item() == pytest.approx(1)


def test_kernels_recover_a_function_with_two_peaks_between_the_samples():
    def peaks(points):
        return sum(multivariate_normal([at, 0], [0.4, 60]).pdf(points) for at in (-1.2, 1.0))

    rng = np.random.default_rng(0)
    samples, unseen = (rng.uniform(-1, 1, (count, 2)) * [3, 30] for count in (200, 500))
    kernels = interpolate(double(samples)[None], double(peaks(samples))[None])
    kernels = Kernels(*(part[0] for part in kernels))
    assert (kernels.weights > 0).all() and len(kernels.weights) < 100
    error = kernel_sum(kernels, unseen) - peaks(unseen)
    assert np.linalg.norm(error) < 0.15 * np.linalg.norm(peaks(unseen))


@pytest.mark.parametrize("modes", [1, 2, 3])
def test_reduction_finds_the_number_of_modes_and_keeps_the_moments(modes):
    crowd = random_mixture(30, 2)
    places = double([[300.0, 200], [310, 200], [300, 215]])[torch.arange(30) % modes]
    crowd = crowd._replace(mean=0.3 * crowd.mean + places)
    reduced = reduce(crowd, most=4)
    assert (reduced.weights > 1e-9).sum() == modes
    for found, expected in zip(moments(reduced), moments(crowd), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8)
    shares = [crowd.weights[mode::modes].sum() for mode in range(modes)]
    np.testing.assert_allclose(reduced.weights.sort().values[-modes:], sorted(shares), atol=1e-4)


def test_a_batch_is_reduced_as_its_members_are_alone():
    batch = random_mixture(12, 4, (3,))
    batch = batch._replace(mean=4 * batch.mean)
    alone = reduce(Mixture(*(part[1] for part in batch)), most=3)
    torch.testing.assert_close(tuple(part[1] for part in reduce(batch, most=3)), tuple(alone))
