import numpy as np
import pytest
import torch

import dswtorch as dsw
from dswtorch.errors import InputError
from dswtorch.filters.steps import Belief
from dswtorch.models.sensors import Position, Range
from dswtorch.multitarget.jpdaf import DSWJPDAF
from dswtorch.multitarget.streams import Scans, Stream
from dswtorch.speakers.meetings.speaker_models import FaceBox
from tests.multitarget.stone_soup import NOISE, our_problem, run_stone_soup, simulate


@pytest.mark.parametrize(("targets", "weight"), [(1, 1.0), (3, 1.0), (3, 1.6)])
def test_agrees_with_stone_soup(targets, weight):
    pytest.importorskip("stonesoup")
    first, points = simulate(targets, steps=5, side=6, clutter=0.06)
    jpdaf, scans, prior = our_problem(first, points, 0.06)
    belief, ones, doubt = Belief.of(prior), torch.ones(1, targets, 1).double(), 0.0
    for time, expected in enumerate(run_stone_soup(first, points, 0.06, NOISE / weight)):
        belief, _, _, (found,) = jpdaf.step(belief, ones, [scans.at(time)], weight * ones, 1.0)
        ours = (*belief.gaussian(), found[:, 0, :, : len(points[time])])
        for mine, theirs in zip(ours, expected, strict=True):
            np.testing.assert_allclose(mine[0], theirs, atol=5e-5)
        doubt = max(doubt, (found * (1 - found)).max())
    assert doubt > 0.1


@pytest.mark.parametrize("iterations", [1, 3])
def test_one_target_without_clutter_is_the_dsw_ekf(iterations):
    motion = dsw.ConstantVelocity(2, [[0.5, 0.2], [0.2, 0.3]])
    sensors = {"place": Position(2, NOISE.tolist()), "range": Range(2, 0.1, anchor=[-3.0, 4.0])}
    observed = {"place": torch.randn(3, 7, 2).double(), "range": 5 + torch.randn(3, 7, 1).double()}
    observed["place"][0, 2] = observed["range"][1, 3:5] = torch.nan
    weights = torch.rand(3, 7, 2).double() * 2
    weights[2, 4, 0] = 0
    weights.requires_grad_()
    prior = dsw.Gaussian(torch.randn(3, 4).double(), torch.eye(4).double().expand(3, 4, 4))
    ekf = dsw.DSWEKF(motion, sensors, "torch", iterations=iterations)
    expected = ekf(observed, weights, prior=prior, dt=0.5)

    streams = {name: Stream(one, 0.0, 1.0, gate=torch.inf) for name, one in sensors.items()}
    scans = {name: Scans(values[:, :, None, None]) for name, values in observed.items()}
    one_track = dsw.Gaussian(*(part[:, None] for part in prior))
    found = DSWJPDAF(motion, streams, iterations)(scans, weights[:, :, None], one_track, 0.5)
    torch.testing.assert_close(found.mean[:, :, 0], expected.mean)
    torch.testing.assert_close(found.covariance[:, :, 0], expected.covariance)
    gradients = [torch.autograd.grad(one.mean.square().sum(), weights) for one in (found, expected)]
    torch.testing.assert_close(*gradients)


def test_gradients_pass_through_the_association():
    jpdaf, scans, prior = our_problem(*simulate(2, steps=3, side=3, clutter=0.2), 0.2)
    weights = (0.5 + torch.rand(1, 3, 2, 1).double()).requires_grad_()

    def means(weights):
        return jpdaf({"points": scans}, weights, prior, 1.0).mean

    assert torch.autograd.gradcheck(means, weights)
    # One track's weight moves the other only by competing with it for measurements.
    assert (
        torch.autograd.grad(means(weights)[0, -1, 0].sum(), weights)[0][0, :, 1].abs().max() > 1e-3
    )


def test_a_batch_equals_its_members_and_padding_changes_nothing():
    jpdaf, scans, prior = our_problem(*simulate(3, steps=4, side=6, clutter=0.1), 0.1)
    alone = jpdaf({"points": scans}, None, prior, 1.0)
    padded = torch.nn.functional.pad(scans.values, (0, 0, 3, 0), value=torch.nan)
    both = Scans(torch.cat([padded + 1, padded]))
    found = jpdaf({"points": both}, None, dsw.Gaussian(*(torch.cat([x, x]) for x in prior)), 1.0)
    torch.testing.assert_close(found.mean[1:], alone.mean)


@pytest.mark.parametrize(("targets", "iterations"), [(3, 1), (9, 2)])
def test_the_machine_code_agrees_with_the_differentiable_filter(targets, iterations):
    """Nine crowded targets are past exact enumeration."""
    torch.manual_seed(targets)
    streams = {
        "place": Stream(Position(2, NOISE.tolist()), 0.02, onset=1.0, offset=0.5),
        "range": Stream(Range(2, 0.1), 0.1, 0.7, onset=2.0, offset=2.0),
    }
    jpdaf = dsw.DSWJPDAF(dsw.ConstantVelocity(2, 0.3), streams, iterations)
    places, anchors = 3 * torch.rand(2, targets, 2).double(), 9 * torch.randn(2, 4, 3, 2).double()
    points = places[:, None, None] + 0.5 * torch.randn(2, 4, 1, targets, 2)
    ranges = (points - anchors[..., None, :]).norm(dim=-1, keepdim=True)
    ranges[torch.rand(ranges.shape) < 0.3] = torch.nan
    scans = {
        "place": Scans(points),
        "range": Scans(ranges, anchors, taken=torch.rand(2, 4, 3) < 0.8),
    }
    prior = dsw.Gaussian(
        torch.cat([places, 0 * places], -1), 0.2 * torch.eye(4).double().expand(2, targets, 4, 4)
    )
    weights = 2 * torch.rand(2, 4, targets, 2).double()
    weights[0, 1, 0] = 0
    plain = jpdaf(scans, weights, prior, 0.5)
    recorded = jpdaf(scans, weights.requires_grad_(), prior, 0.5)
    assert recorded.mean.requires_grad and not plain.mean.requires_grad
    torch.testing.assert_close(plain, recorded, atol=1e-4, rtol=1e-4)


def test_a_silent_track_leaves_a_stray_peak_alone():
    values = torch.full((1, 1, 8, 1, 1), torch.nan)
    values[0, 0, 0] = 0.5
    prior = dsw.Gaussian(torch.zeros(1, 1, 1), torch.ones(1, 1, 1, 1))

    def track(values, **switching):
        stream = Stream(Position(1, 0.1), 0.05, 0.8, **switching)
        jpdaf = DSWJPDAF(dsw.RandomWalk(1, 0.01), {"a": stream})
        return jpdaf({"a": Scans(values)}, None, prior, 1.0)

    assert track(values).mean > 0.3
    silent, speaking = (
        track(one, onset=1.0, offset=1.0) for one in (values, values.nan_to_num(0.5))
    )
    assert silent.mean < 0.01 and silent.activity < 0.01
    assert speaking.mean > 0.4 and speaking.activity > 0.99


def test_the_face_sensor_has_its_own_jacobian():
    sensor, state = FaceBox(), torch.randn(7).double()
    geometry = torch.randn(7).double()
    expected = torch.autograd.functional.jacobian(lambda x: sensor(x, geometry), state)
    torch.testing.assert_close(sensor.jacobian(state, geometry), expected)


def test_bad_arguments_are_named():
    jpdaf, scans, prior = our_problem(*simulate(2, steps=3, side=3, clutter=0.2), 0.2)
    with pytest.raises(InputError, match="expected scans of"):
        jpdaf({"other": scans}, None, prior, 1.0)
    with pytest.raises(InputError, match=r"values must be \(B, T, P, J, 2\)"):
        jpdaf({"points": Scans(scans.values[:, :, 0])}, None, prior, 1.0)
    with pytest.raises(InputError, match="not negative"):
        jpdaf({"points": scans}, -torch.ones(1, 3, 2, 1), prior, 1.0)
    with pytest.raises(InputError, match="detection"):
        Stream(Position(1, 1.0), 0.1, detection=90)
