"""A live call gives what the module itself gives."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import dswtorch as dsw
from dswtorch.filters.live import UntraceableError, compile_live
from tests.filters.scenes import azimuth_filter
from tests.filters.test_scan import elementwise, lookups, structural


class Bank(nn.Module):
    """A recurrent network that steers eight filters, of which the likeliest leads."""

    def __init__(self, cell):
        super().__init__()
        self.ekf, self.gain = azimuth_filter("torch"), 1.0
        self.cell, self.head = cell(4, 32, batch_first=True), nn.Linear(32, 16)

    def forward(self, row, belief, memory):
        hidden, memory = self.cell(torch.cat(list(row.values()), -1).nan_to_num().float(), memory)
        weights = dsw.SoftmaxWeights(self.gain * self.head(hidden).view(8, 1, 2))
        track = self.ekf({name: y.expand(8, 1, 2) for name, y in row.items()}, weights, belief)
        best = track.log_likelihood.argmax(0)
        return {"mean": track.mean[best], "best": best, "sure": best > 2}, track.last, memory


def row():
    return {"audio": torch.randn(1, 1, 2).double(), "video": torch.full((1, 1, 2), torch.nan)}


@pytest.mark.parametrize("cell", [nn.LSTM, nn.GRU])
def test_a_live_call_follows_its_module_through_changes(cell):
    bank = Bank(cell)
    state = dsw.Gaussian(torch.randn(8, 2), torch.eye(2).expand(8, 2, 2)), None
    live = compile_live(bank, (row(), *state))
    changes = [
        lambda: None,
        lambda: bank.head.weight.data.mul_(2),
        lambda: setattr(bank, "head", nn.Linear(32, 16)),
        lambda: setattr(bank, "gain", 3.0),
        bank.ekf.float,
    ]
    for change in changes:
        change()
        arguments = row(), *state
        result = live(*arguments)
        with torch.no_grad():
            assert_close(result, bank(*arguments), rtol=1e-4, atol=1e-5)
        state = result[1:]


@pytest.mark.parametrize("operations", [elementwise, structural, lookups])
def test_every_operation_is_interpreted(operations):
    first, second = torch.randn(2, 2, 4, 3, dtype=torch.float64)
    assert_close(compile_live(operations, list(first))(*second), operations(*second))


def test_what_cannot_be_traced_is_refused():
    with pytest.raises(UntraceableError, match="branches"):
        compile_live(lambda x: x if x > 0 else -x, [torch.ones(())])
