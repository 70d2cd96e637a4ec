"""The EKF without learned weights, tuned on training data: what learning has to beat."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special

from dswtorch.data.batch import Batch
from dswtorch.errors import DivergenceError, InputError
from dswtorch.filters.dswekf import DSWEKF
from dswtorch.filters.gaussian import Track
from dswtorch.filters.robust import Huber, StudentT
from dswtorch.filters.weighting import GateWeights
from dswtorch.metrics import grace_steps, rmse
from dswtorch.models.noise import Noise
from dswtorch.tracking import classical
from dswtorch.tracking.search import Settings, grid, pattern_search
from dswtorch.tracking.tracker import Tracker

_RULES = {"gate": GateWeights, "degrees": StudentT, "threshold": Huber}
_FACTORS = (4.0, 2.0, 2**0.5)
_COVERAGE = 0.95
_OPEN_GATE = 1e30


def rescaled_filter(tracker: Tracker, settings: Settings) -> DSWEKF:
    """The configured filter, its variances times `process_noise` and each `<stream>.noise`."""
    ekf = copy.deepcopy(tracker.configured_filter())
    ekf.iterations = round(settings.get("iterations", ekf.iterations))
    models = {"process_noise": ekf.motion} | {f"{s}.noise": m for s, m in ekf.sensors.items()}
    for name, model in models.items():
        for noise in model.modules():
            if isinstance(noise, Noise):
                noise.configured = noise.configured * settings.get(name, 1.0)
    return ekf


def baseline_arguments(tracker: Tracker, batch: Batch) -> Any:
    is_log = tracker.layout.is_log
    return classical.given(tracker, batch) if is_log else tracker.filter_arguments(batch)


@torch.no_grad()
def run_baseline(tracker: Tracker, arguments: Any, settings: Settings) -> Track:
    """The EKF with `settings`, on `baseline_arguments`. No settings is the plain EKF.

    The setting `gate`, `degrees` or `threshold` makes it a gated, Student-t or Huber filter.
    """
    if tracker.layout.is_log:
        return classical.run_classical(tracker, arguments, settings)
    ekf = rescaled_filter(tracker, settings)
    rule = next((kind(settings[name]) for name, kind in _RULES.items() if name in settings), None)
    if callable(rule):
        ekf.backend = "torch"
    return ekf(weights=rule, **arguments)


class Sample:
    """A seeded choice of up to `count` pieces of the training sequences, on which to try settings.

    A sequence of more than `steps` is cut, and each piece is tracked and scored as a whole one.
    A search stops after about so many `trials`.
    """

    def __init__(
        self,
        tracker: Tracker,
        sequences: Sequence[Batch],
        count: int = 128,
        steps: int = 3000,
        trials: int = 300,
    ) -> None:
        pieces = []
        for sequence in sequences:
            length = sequence.dt.shape[1]
            size = math.ceil(length / math.ceil(length / steps))
            for start in range(0, length, size):
                piece = sequence.between(start, start + size)
                truth = piece.truth.clone()
                truth[:, : grace_steps(truth.shape[1])] = torch.nan
                if truth.isfinite().all(-1).any():
                    pieces.append(piece._replace(truth=truth))
        if not pieces:
            raise InputError("no training sequence has a truth to tune on")
        chosen = np.sort(np.random.default_rng(0).permutation(len(pieces))[:count])
        self.batch = Batch.join([pieces[i] for i in chosen]).to(tracker.prior_mean.device)
        self.layout, self.arguments = tracker.layout, baseline_arguments(tracker, self.batch)
        self.trials = trials
        self.scored = self.batch.truth.isfinite().all(-1)

    def loss(self, run: Callable[[Settings], Track], settings: Settings) -> float:
        """The mean RMSE of `run(settings)`, in radians or metres."""
        try:
            squares = self.layout.squared_error(run(settings).mean, self.batch)
        except DivergenceError:
            return math.inf
        return rmse(squares, self.scored, 0).mean().nan_to_num(math.inf).item()

    def inflation(self, track: Track) -> float:
        """The factor on the covariance with which the 95 % region holds 95 % of the truth.

        The RMSE fixes only ratios of variances, so without it a tuned filter's size is arbitrary.
        """
        error, covariance = self.layout.scored_error(track.mean, track.covariance, self.batch)
        error, covariance = error[self.scored].double(), covariance[self.scored].double()
        dims = error.shape[-1]
        distances = (error * torch.linalg.solve_ex(covariance, error)[0]).sum(-1)
        reached = np.nanquantile(distances.cpu(), _COVERAGE, method="higher")
        return float(np.clip(reached / special.chdtri(dims, 1 - _COVERAGE), 1e-6, 1e6))

    def tune(
        self, run: Callable[[Settings], Track], starts: Sequence[Settings], factors: Sequence[float]
    ) -> Settings:
        """Refine the best of `starts`, one constant at a time and all the streams' together."""
        loss = partial(self.loss, run)
        start = min(starts, key=loss)
        streams = [name for name in start if name.endswith((".noise", ".exponent"))]
        moves = [streams, *([name] for name in start if name != "iterations")]
        best = pattern_search(loss, start, moves, factors, self.trials)
        return best | {"inflation": self.inflation(run(best))}


def noise_grid(streams: Sequence[str], **more: Sequence[float]) -> list[Settings]:
    """Coarse starts, since the error of a filter that rejects measurements has many minima."""
    points = grid({"process_noise": (1 / 16, 1, 16), "noise": (1 / 16, 1 / 4, 1, 4), **more})
    return [dict.fromkeys((f"{s}.noise" for s in streams), p.pop("noise")) | p for p in points]


def tune_baselines(tracker: Tracker, sequences: Sequence[Batch]) -> dict[str, Settings]:
    """The settings of `ekf_tuned` and `ekf_gated`, from training `sequences`: batches of one."""
    if tracker.layout.is_log:
        return _tune_for_logs(tracker, sequences)
    # Without the kernel, every trial is a Python loop over the steps.
    quick = tracker.configured_filter().choose_backend(tracker.prior_mean.device).name == "fused"
    sample = (
        Sample(tracker, sequences) if quick else Sample(tracker, sequences, steps=200, trials=16)
    )
    factors = _FACTORS if quick else _FACTORS[:1]
    run = partial(run_baseline, tracker, sample.arguments)
    tuned = sample.tune(run, noise_grid(tracker.streams), factors)
    gates = (4.0, 16.0, 64.0) if quick else (9.0,)
    families = [
        noise_grid(tracker.streams, gate=gates),
        [calibrated_noise(tuned) | {"gate": gate} for gate in gates],
    ]
    gated = [sample.tune(run, starts, factors) for starts in families[: 1 + quick]]
    # Where every gate does harm, by locking the filter out, the best one is open.
    gated.append(tuned | {"gate": _OPEN_GATE})
    return {"ekf_tuned": tuned, "ekf_gated": min(gated, key=partial(sample.loss, run))}


def _tune_for_logs(tracker: Tracker, sequences: Sequence[Batch]) -> dict[str, Settings]:
    """Also those of `huber` and `student_t`, as one kernel runs them all."""
    sample = Sample(tracker, sequences, count=16, trials=30)
    run = partial(run_baseline, tracker, sample.arguments)
    rules: dict[str, dict[str, Sequence[float]]] = {
        "ekf_tuned": {},
        "ekf_gated": {"gate": (16.0,)},
        "huber": {"threshold": (1.0,)},
        "student_t": {"degrees": (4.0,)},
    }
    return {
        name: sample.tune(run, noise_grid(tracker.streams, **rule), _FACTORS[:2])
        for name, rule in rules.items()
    }


def calibrated_noise(settings: Settings) -> Settings:
    """The noise of tuned `settings` at its true size, as a start for tuning another filter."""
    return {k: v * settings["inflation"] for k, v in settings.items() if k.endswith("noise")}
