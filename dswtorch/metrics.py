"""The tracking error."""

import math

from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.errors import InputError

GRACE = 0.1


def grace_steps(steps: int, grace: float = GRACE) -> int:
    """How many first steps a score leaves out, so that a filter can settle."""
    if not 0 <= grace < 1:
        raise InputError(f"grace is a share of the sequence, from 0 to below 1, not {grace}")
    return math.floor(steps * grace + 1e-9)  # 0.29 · 100 is 28.999…


def rmse(squared_error: Tensor, known: Tensor, grace: float = GRACE) -> Tensor:
    """Root of the mean of `squared_error` (..., T) over the `known` (..., T) steps, as (...)."""
    start = grace_steps(known.shape[-1], grace)
    squared_error, known = squared_error[..., start:], known[..., start:]
    mean = squared_error.where(known, 0).sum(-1) / known.sum(-1)
    perfect = mean == 0  # the root has no slope there
    return mean.where(~perfect, 1).sqrt().where(~perfect, 0)


def circular_rmse(estimate: Tensor, truth: Tensor, grace: float = GRACE) -> Tensor:
    """Root mean square of the angle between `estimate` and `truth`, (..., T) radians, as (...).

    The first `grace` share of the steps is left out, and so is a step whose truth is NaN.
    """
    if estimate.ndim == 0 or estimate.shape[-1] == 0 or not _fits(truth, estimate):
        raise InputError(
            "estimate and truth must both have shape (..., T), "
            f"not {tuple(estimate.shape)} and {tuple(truth.shape)}"
        )
    known = ~truth.isnan()
    error = wrap(estimate - truth.where(known, 0))
    return rmse(error.square(), known.expand_as(error), grace)


def _fits(truth: Tensor, estimate: Tensor) -> bool:
    """Leading dimensions may broadcast; time may not."""
    pairs = zip(reversed(truth.shape), reversed(estimate.shape), strict=False)
    return truth.shape[-1:] == estimate.shape[-1:] and all(a == b or 1 in (a, b) for a, b in pairs)
