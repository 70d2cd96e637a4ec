import pytest
import torch
from torch import nn
from torch.testing import assert_close

import dswtorch as dsw
from dswtorch.filters import backends, loop
from tests.filters.scenes import F64, problem
from tests.models.own import Compass, Pendulum


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_an_automatic_jacobian_equals_the_built_in_one_in_every_mode(mode):
    built_in = dsw.DSWEKF(Pendulum(), {"y": dsw.RotatingVector(0.1)})
    arguments = problem(built_in)
    expected = built_in(**arguments)
    with mode():
        assert_close(dsw.DSWEKF(Pendulum(), {"y": Compass()})(**arguments), expected)


def test_the_gradient_passes_through_automatic_jacobians_and_control():
    ekf = dsw.DSWEKF(Pendulum(), {"y": Compass()}).double()
    arguments = problem(ekf, batch=1, steps=3, missing=0)

    def run(control, gravity):
        options = arguments | {"control": control}
        return torch.func.functional_call(ekf, {"motion.gravity": gravity}, (), options)[:2]

    inputs = torch.randn(1, 3, 1, dtype=F64), torch.tensor(2.0, dtype=F64)
    assert torch.autograd.gradcheck(run, [x.requires_grad_() for x in inputs])


def test_an_overridden_jacobian_is_used():
    class Blind(Compass):
        def jacobian(self, state, geometry):
            return state.new_zeros(*state.shape[:-1], 2, state.shape[-1])

    ekf = dsw.DSWEKF(dsw.RandomWalk(1, 1.0), {"y": Blind()})
    assert not ekf({"y": torch.ones(1, 3, 2)}).mean.any()


def test_a_model_of_the_wrong_size_is_named():
    sensor = Compass()
    sensor.encode = lambda measured: measured
    with pytest.raises(dsw.InputError, match=r"Compass\.forward must give 2 numbers"):
        dsw.DSWEKF(dsw.RandomWalk(1, 1.0), {"y": sensor})({"y": torch.ones(1, 3, 2)})


def test_the_compiled_back_end_trains_a_users_model(monkeypatch):
    # All but the minute of generating C++, which benchmarks/filter_compiled.py spends and checks.
    both_graphs = torch.compile(loop.step, backend="aot_eager")
    monkeypatch.setattr(backends, "compiled_step", lambda: both_graphs)
    ekf = dsw.DSWEKF(Pendulum(learn_noise=True), {"y": Compass(learn_noise=True)})
    arguments = problem(ekf) | {"control": torch.randn(3, 6, 1)}
    results = []
    for ekf.backend in ("torch", "compiled"):
        track = ekf(**arguments)
        results.append((track, torch.autograd.grad(track.mean.sum(), list(ekf.parameters()))))
    assert_close(*results, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_gradients_through_operations_whose_forward_derivatives_torch_cuts_short(backend):
    class Odd(Compass):
        def forward(self, state, geometry):
            matrix = 2 * torch.eye(2, dtype=F64) + state[..., None] * self.tilt
            normed = torch.nn.functional.layer_norm(matrix.flatten(-2), (4,))[..., :2]
            cosine = torch.cosine_similarity(state, self.tilt, -1)
            sizes = torch.stack([matrix.det(), matrix.slogdet()[1] + cosine], -1)
            return torch.linalg.solve(matrix, state) + normed + sizes

    ekf = dsw.DSWEKF(dsw.RandomWalk(2, 0.1), {"y": Odd(1.0)}, backend)
    observed, prior = torch.ones(1, 1, 2, dtype=F64), dsw.Gaussian(torch.ones(2), torch.eye(2))

    def run(tilt):
        ekf.sensors["y"].tilt = tilt
        return ekf({"y": observed}, prior=prior).mean

    assert torch.autograd.gradcheck(run, torch.tensor([0.3, -0.2], dtype=F64, requires_grad=True))


class Formula(dsw.Sensor):
    def __init__(self, function, part):
        super().__init__(2, 0.3)
        self.function, self.part = function, part

    def forward(self, state, geometry):
        return self.function(self.part, state.reshape(-1, 2)).reshape(state.shape)


def force(network, x):
    with torch.enable_grad():
        x = x if x.requires_grad else x.clone().requires_grad_()
        return torch.autograd.grad(network(x).tanh().sum(), x, create_graph=True)[0]


def attend(layer, x):
    query, value = x[:, None, :, None], layer(x)[:, None, :, None]
    return nn.functional.scaled_dot_product_attention(query, value, value).flatten(1)


class Cubed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: ctx.save_for_backward(x) or x**3)
    backward = staticmethod(lambda ctx, gradient: 3 * gradient * ctx.saved_tensors[0] ** 2)


@pytest.mark.filterwarnings("ignore::dswtorch.SlowPathWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    ("function", "part", "backend"),
    [
        (lambda layer, x: torch.cdist(x, layer.weight), lambda: nn.Linear(2, 2), "fused"),
        (lambda cell, x: cell(x, x.flip(-1)), lambda: nn.GRUCell(2, 2), "fused"),
        (attend, lambda: nn.Linear(2, 2), "fused"),
        (force, lambda: nn.Linear(2, 3), "fused"),
        (lambda layer, x: Cubed.apply(layer(x)), lambda: nn.Linear(2, 2), "auto"),
        (lambda layer, x: layer(x), lambda: torch.jit.script(nn.Linear(2, 2)), "auto"),
    ],
)
def test_unusual_models_have_the_derivatives_of_finite_differences(function, part, backend):
    sensor = Formula(function, part()).double()
    state, nowhere = torch.randn(1, 2, dtype=F64), torch.zeros(1, 0)
    steps = 1e-6 * torch.eye(2, dtype=F64)
    slopes = (sensor(state + steps, nowhere) - sensor(state - steps, nowhere)).T / 2e-6
    with torch.no_grad():
        assert_close(sensor.jacobian(state, nowhere)[0], slopes.detach())
    ekf = dsw.DSWEKF(dsw.RandomWalk(2, 0.1), {"y": sensor}, backend)
    observed = torch.randn(1, 2, 2, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda y: ekf({"y": y}).mean, observed, fast_mode=True)


def test_no_change_to_a_model_meets_a_stale_kernel(monkeypatch):
    class Own(Pendulum):
        def forward(self, state, dt, control=None):
            pace = torch.tensor([self.paces[0], self.haste]).prod()
            return super().forward(state, dt * pace * (2 if self.training else 1))

    motion, sensor = Own(), dsw.Position(1, 0.1)
    motion.paces, motion.haste = [1.0], torch.tensor(1.0)
    ekf, observed = dsw.DSWEKF(motion, {"y": sensor}), {"y": torch.full((1, 2, 1), 0.6)}
    changes = [
        lambda: None,
        lambda: motion.paces.__setitem__(0, 0.5),
        lambda: motion.haste.mul_(3),
        motion.eval,
        lambda: motion.noise.configured.mul_(9),
        lambda: torch.nn.utils.parametrize.register_parametrization(motion, "gravity", nn.Tanh()),
        lambda: setattr(Own, "noise_root", lambda self, dt: dt[..., None, None].expand(-1, 2, 1)),
        lambda: sensor.register_forward_hook(lambda module, arguments, result: result + 1),
        lambda: monkeypatch.setattr(dsw.Position, "residual", lambda self, a, b: (a - b).tanh()),
        lambda: setattr(ekf, "iterations", 2),
    ]
    earlier = torch.zeros(())
    for change in changes:
        change()
        looped, fused = [ekf(observed, dt=0.3).mean for ekf.backend in ("torch", "fused")]
        assert_close(fused, looped)
        assert not torch.allclose(fused, earlier)
        earlier = fused
