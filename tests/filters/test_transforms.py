"""The filter under torch's transforms, against finite differences and plain loops."""

import pytest
import torch
from torch import func
from torch.testing import assert_close

import dswtorch as dsw
from tests.filters.scenes import F64
from tests.models.own import Compass, Pendulum

pytestmark = pytest.mark.filterwarnings("error::dswtorch.SlowPathWarning")
STEPS = torch.arange(10, dtype=F64).view(1, 10, 1)


@pytest.mark.parametrize("backend", ["auto", "fused"])
def test_second_derivatives(backend):
    seen = {"a": STEPS / 2 + STEPS.sin(), "b": STEPS / 2 + (2 * STEPS).cos()}
    ekf = dsw.DSWEKF(dsw.ConstantVelocity(1, 0.1), {m: dsw.Position(1, 1.0) for m in seen}, backend)

    def loss(logs):
        return (ekf(seen, logs.exp().expand(1, 10, 2)).mean[..., :1] - STEPS / 2).square().sum()

    at, by_differences = torch.zeros(2, dtype=F64), [[0.954, -0.853], [-0.853, 0.737]]
    for hessian in (torch.autograd.functional.hessian(loss, at), func.hessian(loss)(at)):
        assert_close(hessian, torch.tensor(by_differences, dtype=F64), rtol=0, atol=1e-3)


def test_vmap_of_grad_is_a_loop_over_sequences_and_models():
    ekf = dsw.DSWEKF(Pendulum(), {"y": Compass()})
    seen, gravities = torch.randn(3, 4, 2), torch.tensor([1.0, 2.0, 3.0])

    def loss(gravity, sequence):
        arguments = {"y": sequence[None]}, gravity.expand(1, 4, 1) / 2, None, 0.3
        return func.functional_call(ekf, {"motion.gravity": gravity}, arguments).mean.square().sum()

    losses = torch.stack(list(map(loss, gravities.requires_grad_(), seen)))
    expected = torch.autograd.grad(losses.sum(), gravities)[0], losses
    mapped = func.vmap(func.grad_and_value(loss))(gravities, seen)
    assert_close(mapped, expected, rtol=1e-4, atol=1e-5)


def test_forward_and_batched_reverse_jacobians_agree():
    ekf = dsw.DSWEKF(dsw.ConstantVelocity(1, 0.1), {"y": dsw.RotatingVector(0.1)})
    seen, jacobian = torch.randn(1, 3, 2, dtype=F64), torch.autograd.functional.jacobian

    def run(observed):
        return ekf({"y": observed}).mean

    expected = jacobian(run, seen)
    assert_close(func.jacfwd(run)(seen), expected)
    assert_close(jacobian(run, seen, vectorize=True), expected)


def test_constants_become_float32_on_a_device_without_float64():
    def to_apple(tensor):
        if tensor.dtype == F64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return tensor

    ekf = dsw.DSWEKF(dsw.CoordinatedTurn(0.1, 0.1), {"y": dsw.Range(2, 0.1, anchor=[3.0, 1.0])})
    assert {x.dtype for x in ekf._apply(to_apple).buffers()} == {torch.float32}
