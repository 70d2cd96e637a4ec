import math

import pytest
import torch

import dswtorch as dsw


def test_the_error_goes_the_short_way_round_after_the_grace_period():
    estimate = torch.tensor([[0.0] + [179.0] * 9, [90.0] + [723.0] * 9]).deg2rad()
    truth = torch.tensor([[-179.0] * 10, [0.0] * 10]).deg2rad()
    assert dsw.circular_rmse(estimate, truth).rad2deg().tolist() == pytest.approx([2, 3], abs=1e-3)
    everything = dsw.circular_rmse(estimate, truth, grace=0).rad2deg()[1]
    assert everything == pytest.approx(math.sqrt((90**2 + 9 * 9) / 10), abs=1e-3)


def test_unknown_truth_and_a_perfect_track_have_finite_gradients():
    estimate = torch.tensor([[0.5, 0.1], [0.0, 0.0]], requires_grad=True)
    error = dsw.circular_rmse(estimate, torch.tensor([[torch.nan, 0.0], [0.0, 0.0]]))
    error.sum().backward()
    assert error.tolist() == pytest.approx([0.1, 0])
    assert estimate.grad.flatten().tolist() == pytest.approx([0, 1, 0, 0])


def test_a_column_is_not_broadcast_against_a_row():
    with pytest.raises(dsw.InputError, match="shape"):
        dsw.circular_rmse(torch.zeros(5, 1), torch.zeros(5))
