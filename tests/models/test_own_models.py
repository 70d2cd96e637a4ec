import pytest
import torch
from torch.testing import assert_close

import dswtorch as dsw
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


def test_the_compiled_back_end_builds_and_trains_a_users_model():
    ekf = dsw.DSWEKF(Pendulum(learn_noise=True), {"y": Compass(learn_noise=True)})
    arguments = problem(ekf) | {"control": torch.randn(3, 6, 1)}
    results = []
    for ekf.backend in ("torch", "compiled"):
        track = ekf(**arguments)
        results.append((track, torch.autograd.grad(track.mean.sum(), list(ekf.parameters()))))
    assert_close(*results, rtol=1e-5, atol=1e-6)
