"""Models made at random of what users write, on both kernels and in the Python loop."""

import random

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import dswtorch as dsw
from dswtorch.filters.kernels import plans
from tests.filters.scenes import F64, covariance, problem
from tests.filters.test_backends import outcome, softmax_weights

# From two tensors (..., D) to one. None has a pole, so that every model is well conditioned.
OPERATIONS = [
    lambda x, y: x.sin() + y,
    lambda x, y: x.tanh() * y.cos(),
    lambda x, y: torch.atan2(x, y.exp()),
    lambda x, y: torch.where(x > 0.1, y, x * x),
    lambda x, y: x / (1 + y.norm(dim=-1, keepdim=True)),
    lambda x, y: x.softmax(-1) - y.sigmoid(),
    lambda x, y: functional.softplus(x) - functional.silu(y),
    lambda x, y: x.clamp(-0.4, 0.6) * y.flip(-1),
    lambda x, y: (1 + x.square()).log() + y.cumsum(-1),
    lambda x, y: ((x[..., :, None] * y[..., None, :]) @ x[..., None].cos())[..., 0],
    lambda x, y: torch.maximum(x, y.roll(1, -1) - 0.2),
    lambda x, y: (2 + x.cos()) ** y.tanh(),
]


class Formula(nn.Module):
    """A few operations on the input, a parameter, buffers and earlier results; then a layer."""

    def __init__(self, draw, inputs, outputs):
        super().__init__()
        self.gain, self.layer = nn.Parameter(torch.randn(inputs)), nn.Linear(inputs, outputs)
        self.register_buffer("shift", torch.randn(inputs))
        self.register_buffer("mask", torch.rand(inputs) < 0.7)
        self.register_buffer("order", torch.randperm(inputs))
        self.steps = [(draw.choice(OPERATIONS), draw.randrange(3 + i)) for i in range(2)]

    def forward(self, x):
        values = [
            self.gain.expand_as(x),
            x[..., self.order] + self.shift,
            x.where(self.mask, 0.5 * x),
        ]
        for operation, other in self.steps:
            values.append(operation(values[-1], values[other]))
        return self.layer(values[-1])


class RandomMotion(dsw.Motion):
    def __init__(self, draw, size):
        super().__init__(size, covariance(size, 0.1), learn_noise=draw.random() < 0.5)
        self.rate = Formula(draw, size, size)

    def forward(self, state, dt, control=None):
        return state + dt[..., None] * self.rate(state)


class RandomSensor(dsw.Sensor):
    def __init__(self, draw, state):
        size = draw.randint(1, 2)
        super().__init__(size, draw.choice([0.3, covariance(size)]), learn_noise=True)
        self.formula = Formula(draw, state, size)

    def forward(self, state, geometry):
        return self.formula(state)


class Fussy(RandomSensor):
    def residual(self, observed, expected):
        return (observed - expected).tanh()

    def jacobian(self, state, geometry):
        return 0.5 * super().jacobian(state, geometry)


@pytest.mark.parametrize("seed", range(4))
def test_both_kernels_give_torchs_values_and_gradients(seed, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(plans, "_plans", {})
    torch.manual_seed(seed)
    draw = random.Random(seed)
    size, streams = draw.randint(1, 3), draw.randint(1, 2)
    sensors = {str(m): draw.choice([RandomSensor, Fussy])(draw, size) for m in range(streams)}
    ekf = dsw.DSWEKF(RandomMotion(draw, size), sensors).double()
    judge = Formula(draw, streams, streams).double()
    weights = [
        torch.rand(3, 2, streams, dtype=F64),
        softmax_weights(3, 2, streams),
        lambda step: judge(step.nis.log1p()).sigmoid(),
    ]
    arguments = problem(ekf, steps=2) | {"weights": weights[seed % 3]}
    ekf.judge = judge  # so that its gradients are compared too
    expected = outcome(ekf, "torch", arguments)
    for backend in ("fused", "triton"):
        assert_close(outcome(ekf, backend, arguments), expected, rtol=1e-8, atol=1e-9)
