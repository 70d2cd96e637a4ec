"""The statistics against their textbook formulas and scipy's distributions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dswtorch.evaluation import statistics


@pytest.fixture
def errors():
    random = np.random.default_rng(1)
    difficulty = random.gamma(4, size=(40, 1))
    values = difficulty + np.array([0.0, 0.12, 0.3, 2.0]) + 0.3 * random.normal(size=(40, 4))
    return pd.DataFrame(values, columns=["best", "close", "behind", "worst"])


def test_anova_is_the_ratio_of_mean_squares(errors):
    f = len(errors) * errors.mean().var() / errors.var().mean()
    result = statistics.anova(errors)
    assert result.degrees == (3, 156)
    assert (result.f, result.p) == pytest.approx((f, stats.f.sf(f, 3, 156)))


def test_bonferroni_multiplies_paired_p_by_the_number_of_pairs(errors):
    p = statistics.bonferroni(errors)
    for a, b in itertools.permutations(errors, 2):
        difference = errors[a] - errors[b]
        plain = 2 * stats.t.sf(abs(difference.mean() / difference.sem()), 39)
        assert p.loc[a, b] == pytest.approx(min(1, 6 * plain))
        assert statistics.bonferroni(errors, a).loc[a, b] == pytest.approx(min(1, 3 * plain))


def test_methods_share_a_letter_exactly_when_they_do_not_differ(errors):
    errors["twin"] = errors["best"]
    p = statistics.bonferroni(errors)
    letters = statistics.letters(errors, p)
    assert letters["best"] == letters["twin"] and "a" in letters["best"]
    assert len(set(letters.values())) > 2
    for a, b in itertools.combinations(errors, 2):
        assert bool(set(letters[a]) & set(letters[b])) == (p.loc[a, b] >= 0.05)


def test_bootstrap_agrees_with_the_t_interval_on_normal_data():
    differences = np.random.default_rng(2).normal(1, 2, size=300)
    expected = stats.ttest_1samp(differences, 0).confidence_interval()
    assert statistics.bootstrap_interval(differences) == pytest.approx(expected, abs=0.012)
