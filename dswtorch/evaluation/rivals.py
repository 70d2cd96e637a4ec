"""The published and the robust rivals, and the oracles' priors: how each is run and tuned.

docs/evaluation.md says what each assumes.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from dswtorch.data.batch import Batch
from dswtorch.filters.gaussian import Track
from dswtorch.filters.particle import ParticleFilter
from dswtorch.tracking.search import Settings, grid
from dswtorch.tracking.tracker import Tracker
from dswtorch.tracking.tuning import (
    Sample,
    baseline_arguments,
    calibrated_noise,
    rescaled_filter,
    run_baseline,
)
from dswtorch.weights.oracles import dirichlet_oracle, gaussian_oracle

PARTICLES = 1000
_PARTICLES_IN_TUNING = 200
_FACTORS = (4.0, 2.0)
_SLOW_TRIALS = 32
_FEATURE_LIMIT = 2.0  # standard deviations
DIRICHLET_PRIORS = grid({"alpha": (1.001, 1.01, 1.1, 1.3, 2.0, 4.0, 11.0)})
GAUSSIAN_PRIORS = grid({"mean": (0.1, 0.3, 0.5, 0.7, 0.9), "variance": (0.01, 0.1, 1.0, 10.0)})


class Tuning(NamedTuple):
    settings: Settings
    trials: Sequence[Settings] = ()  # of a grid: each point, and its "rmse"


def run_kalman(tracker: Tracker, batch: Batch, settings: Settings) -> Track:
    return run_baseline(tracker, baseline_arguments(tracker, batch), settings)


def run_oracle(tracker: Tracker, batch: Batch, settings: Settings) -> Track:
    """The configured filter under an oracle: Dirichlet if there is an `alpha`, else Gaussian."""
    oracle: Callable[..., Tensor] = dirichlet_oracle if "alpha" in settings else gaussian_oracle
    # Where the truth is unknown, so is every stream's fit, and those present share equally.
    measured = tracker.layout.by_stream(batch.measured, tracker.layout.measurement)
    present = torch.stack([~values.isnan().any(-1) for values in measured.values()], -1)
    fits = tracker.log_likelihoods(batch).nan_to_num(0).where(present, torch.nan)
    arguments = tracker.filter_arguments(batch)
    return tracker.configured_filter()(weights=oracle(fits, **settings), **arguments)


def run_particles(tracker: Tracker, batch: Batch, settings: Settings) -> Track:
    return _particles(tracker, batch, tracker.filter_arguments(batch), PARTICLES, settings)


def _particles(
    tracker: Tracker, batch: Batch, arguments: dict[str, Any], count: int, settings: Settings
) -> Track:
    """Each stream has its `exponent`, times exp(slope · z) for a standardised feature z."""
    exponents = {
        s: torch.full_like(arguments["dt"], settings[f"{s}.exponent"]) for s in tracker.streams
    }
    for name, values in zip(tracker.layout.features, batch.features.unbind(-1), strict=True):
        if f"{name}.slope" in settings:
            z = (values - settings[f"{name}.centre"]) / settings[f"{name}.scale"]
            z = z.nan_to_num(0).clamp(-_FEATURE_LIMIT, _FEATURE_LIMIT)
            exponents[name.partition(".")[0]] *= (settings[f"{name}.slope"] * z).exp()
    ekf = rescaled_filter(tracker, settings)
    weights = torch.stack(list(exponents.values()), -1)
    return ParticleFilter(ekf.motion, ekf.sensors, count)(weights=weights, **arguments)


def _slow_sample(tracker: Tracker, sequences: Sequence[Batch]) -> Sample:
    """For filters that loop over the steps in Python."""
    return Sample(tracker, sequences, count=40, steps=500, trials=_SLOW_TRIALS)


def tune_kalman(tracker: Tracker, sequences: Sequence[Batch], **choices: Sequence[float]) -> Tuning:
    """Start from the tuned and the gated EKF's noise, with each of the filter's own `choices`."""
    is_slow = "iterations" not in choices
    sample = _slow_sample(tracker, sequences) if is_slow else Sample(tracker, sequences)
    noises = [calibrated_noise(tracker.baselines[name]) for name in ("ekf_tuned", "ekf_gated")]
    starts = [noise | point for noise in noises for point in grid(choices)]
    return Tuning(sample.tune(partial(run_baseline, tracker, sample.arguments), starts, _FACTORS))


def tune_particles(tracker: Tracker, sequences: Sequence[Batch], adaptive: bool) -> Tuning:
    sample = _slow_sample(tracker, sequences)
    scaling = _reliability_scaling(tracker, sample.batch) if adaptive else {}
    slopes = [name.removesuffix("scale") + "slope" for name in scaling if name.endswith(".scale")]
    noise = calibrated_noise(tracker.baselines["ekf_tuned"])
    starts = [
        {"process_noise": noise["process_noise"] * width}
        | {f"{s}.exponent": 1 / (noise[f"{s}.noise"] * width) for s in tracker.streams}
        | dict.fromkeys(slopes, slope)
        for width in (1 / 64, 1 / 8, 1)
        for slope in (1 / 16, 1.0)[: 1 + adaptive]
    ]

    def run(settings: Settings, count: int = _PARTICLES_IN_TUNING) -> Track:
        return _particles(tracker, sample.batch, sample.arguments, count, settings | scaling)

    best = sample.tune(run, starts, _FACTORS)
    return Tuning(best | scaling | {"inflation": sample.inflation(run(best, PARTICLES))})


def _reliability_scaling(tracker: Tracker, batch: Batch) -> Settings:
    """For each stream, the feature that ranks its errors best, scaled to rise with reliability."""
    features = pd.DataFrame(batch.features.flatten(0, 1).numpy(), columns=tracker.layout.features)
    fits = tracker.log_likelihoods(batch).flatten(0, 1).numpy()
    scaling = {}
    for stream, fit in zip(tracker.streams, map(pd.Series, fits.T), strict=True):
        own = features.loc[fit.notna(), [f for f in features if f.partition(".")[0] == stream]]
        own = own.loc[:, own.std() > 0]
        if len(own.columns):
            correlations = own.corrwith(fit, method="spearman").fillna(0)
            name = correlations.abs().idxmax()
            scaling[f"{name}.centre"] = float(own[name].mean())
            scaling[f"{name}.scale"] = math.copysign(own[name].std(), correlations[name])
    return scaling


def tune_oracle(tracker: Tracker, sequences: Sequence[Batch], priors: Sequence[Settings]) -> Tuning:
    sample = Sample(tracker, sequences)
    # The sample hides the truth of each grace period, which leaves the oracle blind only there.
    run = partial(run_oracle, tracker, sample.batch)
    errors = [tracker.layout.unit * sample.loss(run, prior) for prior in priors]
    trials = [prior | {"rmse": error} for prior, error in zip(priors, errors, strict=True)]
    return Tuning(priors[errors.index(min(errors))], trials)
