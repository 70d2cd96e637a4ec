"""The loop of expectation maximisation, which says when it has not converged."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from dswtorch.errors import InputError, InputWarning

Model = TypeVar("Model")

MIN_STEPS = 30  # fewer observations than this cannot tell a stream's noise from its background


@dataclass(frozen=True)
class Fit(Generic[Model]):
    model: Model
    log_likelihoods: list[float]  # per observed number, before each pass
    converged: bool


def expectation_maximisation(
    model: Model, improve: Callable[[Model], tuple[Model, float]], passes: int, tolerance: float
) -> Fit[Model]:
    """Repeat `improve` until a pass gains less than `tolerance`.

    `improve` gives a better model, and the log-likelihood of the one it was given.
    """
    if not isinstance(passes, int) or passes < 1:
        raise InputError(f"passes: must be a whole number of 1 or more, not {passes!r}")
    history: list[float] = []
    for _ in range(passes):
        model, log_likelihood = improve(model)
        history.append(log_likelihood)
        if len(history) > 1 and abs(history[-1] - history[-2]) < tolerance:
            return Fit(model, history, converged=True)
    gain = f": the last gained {history[-1] - history[-2]:.2g}" if passes > 1 else ""
    warnings.warn(
        f"EM has not converged after {passes} passes{gain}, against a tolerance of {tolerance:g}"
        " nats an observation; allow more passes",
        InputWarning,
        stacklevel=3,
    )
    return Fit(model, history, converged=False)
