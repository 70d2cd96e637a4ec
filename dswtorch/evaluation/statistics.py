"""Whether methods differ by more than chance, given their errors on the same sequences."""

import itertools
import string
from typing import NamedTuple

import networkx
import numpy as np
import pandas as pd
from scipy import stats

LEVEL = 0.05
FEWEST_FOR_TESTS = 3
FEWEST_FOR_BOOTSTRAP = 5
_RESAMPLES = 10_000
# Errors that agree to this share are one method under two names, and a test would test rounding.
_SAME = 1e-6


class Anova(NamedTuple):
    f: float
    p: float
    degrees: tuple[int, int]


def anova(errors: pd.DataFrame) -> Anova:
    """One-way analysis of variance of `errors`: a row a sequence, a column a method."""
    result = stats.f_oneway(*errors.to_numpy().T)
    sequences, methods = errors.shape
    degrees = (methods - 1, methods * (sequences - 1))
    return Anova(float(result.statistic), float(result.pvalue), degrees)


def bonferroni(errors: pd.DataFrame, against: str | None = None) -> pd.DataFrame:
    """p of a paired t-test between two methods, times the number of pairs tested, at most 1.

    All pairs are tested, or only those with the method `against`.
    """
    pairs = [pair for pair in itertools.combinations(errors, 2) if against in (None, *pair)]
    corrected = pd.DataFrame(1.0, errors.columns, errors.columns)
    for a, b in pairs:
        if not np.allclose(errors[a], errors[b], rtol=_SAME, atol=0):
            p = min(1.0, stats.ttest_rel(errors[a], errors[b]).pvalue * len(pairs))
            corrected.loc[a, b] = corrected.loc[b, a] = p
    return corrected


def letters(errors: pd.DataFrame, p: pd.DataFrame) -> dict[str, str]:
    """Letters such that two methods share one unless they differ significantly; "a" is best."""
    rank = errors.mean().rank(method="first")
    alike = networkx.from_pandas_adjacency(p >= LEVEL)
    sets = sorted(networkx.find_cliques(alike), key=lambda methods: sorted(rank[methods]))
    # Past z, the rare further sets are a1, b1, ...
    marks = (f"{letter}{n or ''}" for n in itertools.count() for letter in string.ascii_lowercase)
    marked = list(zip(marks, sets, strict=False))
    return {method: "".join(mark for mark, held in marked if method in held) for method in errors}


def bootstrap_interval(differences: np.ndarray) -> tuple[float, float]:
    """The 95 % percentile interval of the mean of paired `differences`, one a sequence."""
    low, high = stats.bootstrap(
        (differences,),
        np.mean,
        n_resamples=_RESAMPLES,
        batch=1000,
        confidence_level=1 - LEVEL,
        method="percentile",
        random_state=np.random.default_rng(0),
    ).confidence_interval
    return float(low), float(high)
