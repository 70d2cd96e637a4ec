import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dswtorch.multitarget import association
from dswtorch.multitarget.association import association_probabilities


def brute_force(odds):
    marginals, total = np.zeros_like(odds), 0.0
    options = [[None, *np.flatnonzero(row)] for row in odds]
    for event in itertools.product(*options):
        pairs = [(k, j) for k, j in enumerate(event) if j is not None]
        if len({j for _, j in pairs}) == len(pairs):
            weight = np.prod([odds[pair] for pair in pairs])
            total += weight
            for pair in pairs:
                marginals[pair] += weight
    return marginals / total


def random_odds(seed, shape, gated):
    rng = np.random.default_rng(seed)
    return np.exp(rng.normal(1, 2, shape)) * (rng.random(shape) < gated)


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 6), st.sampled_from([0.15, 0.4]))
def test_agrees_with_brute_force(seed, tracks, measurements, gated):
    odds = random_odds(seed, (3, tracks, measurements), gated)
    found = association_probabilities(torch.tensor(odds).log())
    np.testing.assert_allclose(found, [brute_force(one) for one in odds], atol=1e-12)


def test_a_large_scan_of_small_clusters_is_exact():
    blocks = random_odds(0, (8, 3, 4), 0.9)
    rows, columns = torch.randperm(24), torch.randperm(32)
    odds = torch.block_diag(*torch.tensor(blocks))[rows][:, columns]
    expected = torch.block_diag(*(torch.tensor(brute_force(one)) for one in blocks))
    torch.testing.assert_close(association_probabilities(odds.log()), expected[rows][:, columns])


def test_the_approximation_is_close_to_brute_force(monkeypatch):
    monkeypatch.setattr(association, "MAX_EXACT_EVENTS", 0)
    odds = random_odds(1, (5, 5), 1.0)
    error = np.abs(association_probabilities(torch.tensor(odds).log()).numpy() - brute_force(odds))
    assert 1e-6 < error.max() < 0.15
    assert error.mean() < 0.03


def test_a_huge_cluster_gives_probabilities():
    found = association_probabilities(torch.randn(40, 60) * 3)
    assert (found >= 0).all()
    assert found.sum(1).max() <= 1 + 1e-5
    assert found.sum(0).max() <= 1.02


@pytest.mark.parametrize("shape", [(2, 3), (5, 6), (8, 8)])
def test_gradient(shape):
    log_odds = torch.randn(shape, dtype=torch.float64)
    log_odds[0, 1] = -torch.inf
    assert torch.autograd.gradcheck(
        association_probabilities, log_odds.requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (9, 9)])
def test_nothing_to_associate(shape):
    assert association_probabilities(torch.full(shape, -torch.inf)).equal(torch.zeros(shape))
