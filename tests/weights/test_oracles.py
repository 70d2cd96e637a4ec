import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize, minimize_scalar

import dswtorch as dsw

ALPHAS = st.sampled_from([1.001, 1.1, 2.0, 50.0])


@given(st.lists(st.floats(-10, 10), min_size=1, max_size=6), ALPHAS.filter(lambda a: a > 1.01))
def test_dirichlet_matches_a_general_constrained_solver(values, alpha):
    fit, count = np.array(values), len(values)
    solution = minimize(
        lambda w: -(w @ fit + (alpha - 1) * np.log(w).sum()),
        np.full(count, 1 / count),
        jac=lambda w: -(fit + (alpha - 1) / w),
        bounds=[(1e-9, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    np.testing.assert_allclose(
        dsw.dirichlet_oracle(torch.tensor(fit), alpha), solution.x, atol=1e-5
    )


@given(st.integers(0, 2**31), st.sampled_from([2, 5, 200]), st.integers(-3, 8), ALPHAS)
def test_dirichlet_is_exact_at_any_spread(seed, count, power, alpha):
    fit = -np.random.default_rng(seed).exponential(10.0**power, count)
    gaps = (fit.max() - fit) / (alpha - 1)
    level = brentq(lambda u: (1 / (u + gaps)).sum() - 1, 1, count + 1, xtol=1e-15)
    weights = dsw.dirichlet_oracle(torch.tensor(fit), alpha)
    np.testing.assert_allclose(weights, 1 / (level + gaps), rtol=1e-12)


@given(st.floats(-20, 20), st.floats(0, 1), st.floats(0.01, 1))
def test_gaussian_maximises_its_posterior(gap, mean, variance):
    best = minimize_scalar(
        lambda w: (w - mean) ** 2 / (2 * variance) - w * gap, bounds=(0, 1), method="bounded"
    ).x
    weights = dsw.gaussian_oracle(torch.tensor([gap - 3, -3.0]), mean, variance)
    assert weights.tolist() == pytest.approx([best, 1 - best], abs=1e-4)


@pytest.mark.parametrize("oracle", [dsw.dirichlet_oracle, dsw.gaussian_oracle])
def test_missing_streams_get_nothing(oracle):
    fit = torch.tensor([[torch.nan, -5], [-9, -torch.inf], [torch.nan] * 2], requires_grad=True)
    weights = oracle(fit)
    weights[:, 0].sum().backward()
    assert weights.tolist() == [[0, 1], [1, 0], [0, 0]]
    assert fit.grad.isfinite().all()


def test_bad_settings_are_refused():
    with pytest.raises(dsw.InputError, match="alpha must be above 1"):
        dsw.dirichlet_oracle(torch.zeros(2), alpha=1.0)
    with pytest.raises(dsw.InputError, match="for 2 streams, not 3"):
        dsw.gaussian_oracle(torch.zeros(3))
