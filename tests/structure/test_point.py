import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from dswtorch.errors import InputError
from dswtorch.structure.point import occlusion_posterior, source_posterior

AXIS, STEP = np.linspace(-20, 20, 4001, retstep=True)
READINGS = st.lists(st.floats(-5, 5) | st.just(np.nan), min_size=1, max_size=3).map(np.array)
VARIANCES = np.array([0.3, 1.1, 0.6])


def figure_one(*readings, **settings):
    return occlusion_posterior(
        torch.tensor(readings), 0.1, prior_variance=1.0, background_variance=100.0, **settings
    )


def likelihood(reading, variance):
    return np.ones_like(AXIS) if np.isnan(reading) else norm.pdf(reading, AXIS, variance**0.5)


@given(READINGS)
def test_occlusion_agrees_with_numerical_integration(readings):
    variances, visibility = VARIANCES[: len(readings)], np.array([0.8, 0.3, 0.6])[: len(readings)]
    joints = []
    for structure in itertools.product([0, 1], repeat=len(readings)):
        joint = norm.pdf(AXIS, 0, 2)
        for seen, reading, variance, chance in zip(
            structure, readings, variances, visibility, strict=True
        ):
            background = 1 if np.isnan(reading) else norm.pdf(reading, 0, 5)
            joint *= chance * likelihood(reading, variance) if seen else (1 - chance) * background
        joints.append(joint * STEP)
    joints = np.array(joints)
    mass = joints.sum(1)
    result = occlusion_posterior(
        torch.tensor(readings),
        torch.tensor(variances),
        prior_variance=4.0,
        background_variance=25.0,
        visibility=torch.tensor(visibility),
    )
    mean = joints @ AXIS / mass
    np.testing.assert_allclose(result.probability, mass / mass.sum(), atol=1e-9)
    np.testing.assert_allclose(result.log_evidence, np.log(mass.sum()), atol=1e-9)
    np.testing.assert_allclose(result.mean, mean, atol=1e-9)
    np.testing.assert_allclose(result.variance, joints @ AXIS**2 / mass - mean**2, atol=1e-9)


@given(READINGS)
def test_one_source_or_several_agrees_with_numerical_integration(readings):
    variances, prior = VARIANCES[: len(readings)], norm.pdf(AXIS, 0, 2) * STEP
    each = np.array([likelihood(*pair) for pair in zip(readings, variances, strict=True)])
    one, several = 0.3 * each.prod(0) @ prior, 0.7 * (each @ prior).prod()
    fused = each.prod(0) @ (prior * AXIS) / (each.prod(0) @ prior)
    separate = each @ (prior * AXIS) / (each @ prior)
    result = source_posterior(
        torch.tensor(readings), torch.tensor(variances), prior_variance=4.0, shared=0.3
    )
    np.testing.assert_allclose(result.shared, one / (one + several), atol=1e-9)
    expected = (one * fused + several * separate) / (one + several)
    np.testing.assert_allclose(result.location, expected, atol=1e-9)


def test_figure_1d_readings_that_agree_are_fused():
    result = figure_one(0.5, 0.6)
    assert (result.observing > 0.9).all()
    assert result.location == pytest.approx(11 / 21, abs=0.01)


def test_figure_1e_a_discrepant_reading_is_ignored_where_pure_fusion_is_misled():
    result = figure_one(0.5, 7.0)
    assert result.observing[0] > 0.85 and result.observing[1] < 1e-6
    assert result.location == pytest.approx(5 / 11, abs=0.06)
    assert figure_one(0.5, 7.0, visibility=1.0).location == pytest.approx(75 / 21)


def test_figure_1f_two_discrepant_readings_leave_the_prior():
    result = figure_one(-6.0, 7.0)
    assert (result.observing < 1e-3).all()
    assert result.location == pytest.approx(0, abs=1e-3)
    assert (result.probability * result.variance).sum() == pytest.approx(1, abs=1e-3)


def test_figure_1g_a_moderate_discrepancy_leaves_every_structure_open():
    assert (figure_one(1.6, 2.7).probability > 0.04).all()


def test_figure_3a_close_readings_come_from_one_source():
    result = source_posterior(torch.tensor([2.0, 2.3]), 0.1, prior_variance=100.0)
    assert result.shared > 0.9
    assert result.location.tolist() == pytest.approx([2.15, 2.15], abs=0.02)


def test_figure_3b_distant_readings_come_from_two():
    result = source_posterior(torch.tensor([-2.0, 2.3]), 0.1, prior_variance=100.0)
    assert result.shared < 1e-6
    assert result.location.tolist() == pytest.approx([-2.0, 2.3], abs=0.01)


def test_a_batch_gives_what_each_row_does():
    readings = torch.randn(2, 2, 2)
    batch = occlusion_posterior(readings, 0.1, prior_variance=1.0, background_variance=100.0)
    torch.testing.assert_close(batch.observing[1, 0], figure_one(*readings[1, 0]).observing)


def test_impossible_settings_are_named():
    with pytest.raises(InputError, match="visibility: must lie between"):
        figure_one(0.0, visibility=1.5)
    with pytest.raises(InputError, match="prior_variance: must be positive"):
        source_posterior(torch.zeros(2), 1.0, prior_variance=0.0)
