import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from dswtorch.errors import InputWarning
from dswtorch.structure import measurements
from dswtorch.structure.grid import Grid
from dswtorch.structure.measurements import MeasurementModel

GRID = Grid(0.0, 48.0, 48)
STEP, NOISE, PERSISTENCE, DRIFT = 1.2, [0.8, 2.0], [0.7, 0.4], 0.6
LOSE, GAIN = [0.03, 0.08], [0.15, 0.25]


def draw(rng, count, steps):
    """Sequences from the model as its docstring describes it."""
    location, seen = rng.integers(48, size=count) + 0.5, rng.random((count, 2)) < 0.5
    offsets = np.arange(-10, 11)
    walk, readings = np.exp(-0.5 * (offsets / STEP) ** 2), [rng.uniform(0, 48, (count, 2))]
    for _ in range(steps):
        location = location + rng.choice(offsets, count, p=walk / walk.sum())
        chance = rng.random((count, 2))
        was_seen, seen = seen, np.where(seen, chance > LOSE, chance < GAIN)
        stays = ~was_seen & (rng.random((count, 2)) < PERSISTENCE)
        other = np.where(stays, rng.normal(readings[-1], DRIFT), rng.uniform(0, 48, (count, 2)))
        readings.append(np.where(seen, rng.normal(location[:, None], NOISE), other) % 48)
    return list(torch.tensor(np.stack(readings[1:], 1)))


def test_em_recovers_the_parameters_and_never_lowers_the_likelihood(monkeypatch):
    monkeypatch.setattr(measurements, "SECOND_OBJECT_COST", 0.0)  # the data has no such prior
    sequences = draw(np.random.default_rng(0), 40, 150)
    fit = MeasurementModel.initial(GRID, sequences).fit(sequences, passes=60, tolerance=1e-4)
    model = fit.model
    assert fit.converged and (np.diff(fit.log_likelihoods) >= 0).all()
    assert model.dynamics.step == pytest.approx(STEP, rel=0.05)
    assert model.noise.sqrt().tolist() == pytest.approx(NOISE, rel=0.07)
    assert model.dynamics.switching[:, 1, 0].tolist() == pytest.approx(LOSE, rel=0.2)
    assert model.dynamics.switching[:, 0, 1].tolist() == pytest.approx(GAIN, rel=0.2)
    assert model.persistence.tolist() == pytest.approx(PERSISTENCE, abs=0.06)
    assert model.drift[0].sqrt().item() == pytest.approx(DRIFT, rel=0.15)


def test_em_with_gaps_climbs_and_says_when_it_is_cut_short():
    sequences = [part[: 30 + 9 * i] for i, part in enumerate(draw(np.random.default_rng(1), 4, 60))]
    for part in sequences:
        part[torch.rand(part.shape) < 0.3] = torch.nan
    with pytest.warns(InputWarning, match="has not converged after 15 passes"):
        fit = MeasurementModel.initial(GRID, sequences).fit(sequences, passes=15, tolerance=0)
    assert not fit.converged and (np.diff(fit.log_likelihoods) > 0).all()


def test_padding_and_batching_change_nothing(monkeypatch):
    long, short = draw(np.random.default_rng(2), 2, 40)
    sequences = [long, short[:25]]
    start = MeasurementModel.initial(GRID, sequences)

    def run():
        model = start.fit(sequences, passes=2, tolerance=math.inf).model
        return list(model.infer(sequences, "smooth"))

    together = run()
    monkeypatch.setattr(measurements, "BATCH_STATES", 1)
    torch.testing.assert_close(together, run())


def test_a_smooth_wrong_stream_misleads_a_uniform_background_but_not_a_persistent_one():
    truth = 24 + 10 * torch.sin(torch.arange(240.0).double() / 25)
    readings = truth[:, None] + torch.randn(240, 2) * torch.tensor([0.2, 3.0])
    readings[90:160, 0] = 38 + 0.2 * torch.randn(70)

    def error(start):
        model = start.fit([readings], passes=30, tolerance=1e-2).model
        (posterior,) = model.infer([readings], "smooth")
        return (GRID.moments(posterior.location)[0] - truth).abs().mean()

    start = MeasurementModel.initial(GRID, [readings])
    assert error(start) < 0.7
    assert error(replace(start, persistence=torch.zeros(2).double())) > 3
