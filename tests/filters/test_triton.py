"""The Triton kernel, in Triton's interpreter and compiled ahead of time. Neither needs a GPU."""

import math

import pytest
import torch
from torch.testing import assert_close

import dswtorch as dsw
from dswtorch.filters import scan as scanning
from dswtorch.filters.kernels import plans
from dswtorch.filters.scan import Set
from dswtorch.models import BUILT_IN
from tests.filters.scenes import F64, azimuth_filter, build, problem
from tests.filters.test_backends import PAIRINGS, outcome, softmax_weights
from tests.filters.test_scan import Pooling, assert_agree, elementwise, random

pytest.importorskip("triton")


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(plans, "_plans", {})


WEIGHTS = [
    lambda streams: softmax_weights(3, 2, streams),
    lambda streams: dsw.GateWeights(2.0),
    lambda streams: torch.rand(3, 2, streams, dtype=F64),
    lambda streams: None,
    lambda streams: lambda context: 6 / (4 + context.nis),
    lambda streams: softmax_weights(3, 2, streams, reject=False, mask=False),
]


@pytest.mark.parametrize(("pairing", "weights"), list(zip(PAIRINGS, WEIGHTS, strict=True)))
def test_every_model_and_kind_of_weights_agrees(pairing, weights):
    ekf = build(*pairing[:2])
    arguments = problem(ekf, steps=2) | {"weights": weights(len(ekf.sensors))}
    expected = outcome(ekf, "torch", arguments)
    assert_close(outcome(ekf, "triton", arguments), expected, rtol=1e-8, atol=1e-9)


def vehicle():
    motion = dsw.Unicycle(0.1, delay=0.2, biases=[0.1], learn_noise=True, learn_odometry=True)
    compass = dsw.Compass(0.1, bias_at=5, learn_deviation=True)
    return dsw.DSWEKF(motion, {"a": compass, "b": dsw.RangeBearing(0.1, landmark=[3.0, 4.0])})


def receiver():
    sensor = dsw.Pseudorange(1.0, learn_noise=True)
    sensor.geometry = torch.tensor([30.0, -20.0, 50.0])
    return dsw.DSWEKF(dsw.Receiver([1, 1], [1, 1], [1, 1, 1]), {"satellite": sensor})


def test_these_tests_cover_every_built_in_model():
    filters = [*(build(*pairing[:2]) for pairing in PAIRINGS), vehicle(), receiver()]
    assert {type(module) for ekf in filters for module in ekf.modules()} >= set(BUILT_IN)


@pytest.mark.parametrize("model", [vehicle, receiver])
def test_the_models_with_odometry_agree(model):
    ekf = model().double()
    arguments = problem(ekf, steps=1, missing=0)
    arguments["control"][0] = math.nan
    expected = outcome(ekf, "torch", arguments)
    for backend in ("fused", "triton"):
        assert_close(outcome(ekf, backend, arguments), expected, rtol=1e-8, atol=1e-9)


def test_every_operation_agrees_in_float32_over_several_blocks():
    carry, rows = random(35, dtype=torch.float32), random(35, 1, dtype=torch.float32)
    assert_agree(lambda c, r: (c, elementwise(c, r)), carry, rows, "triton", tolerance=1e-3)


def test_sets_agree():
    points = torch.randn(3, 2, 3, 2, dtype=F64)
    points[0, 1, 2] = math.nan
    rows = {"points": Set(points.requires_grad_()), "dt": random(1, 1)}
    assert_agree(Pooling().double(), {"centre": random(3, 2)}, rows, "triton")


def test_autocast_changes_nothing():
    observed = {"audio": torch.randn(2, 3, 2)}
    with torch.autocast("cpu", dtype=torch.bfloat16):
        track = azimuth_filter("triton")(observed)
    assert_close(track, azimuth_filter("torch")(observed), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("capability", [80, 90])
def test_both_directions_compile_for_a_gpu(capability, monkeypatch):
    pytest.importorskip("triton", "3.6")  # an older interpreter leaves the language patched
    weights = torch.ones(1, 2, 2, requires_grad=True)
    node = azimuth_filter()({"audio": torch.ones(1, 2, 2)}, weights).mean.grad_fn
    monkeypatch.delenv("TRITON_INTERPRET")
    for choice in ((), ((True,) * 7, node.needs_input_grad[4:])):
        compiled = node.plan[0].kernel("triton", *choice).compiled_for(capability)
        assert f".target sm_{capability}" in compiled.asm["ptx"]
        assert compiled.asm["ptx"].count(" bra") < 6  # only the loop over time is left
        assert compiled.asm["cubin"].startswith(b"\x7fELF")


def test_a_kernel_that_cannot_be_built_is_refused_or_passed_over(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    observed = {"audio": torch.randn(2, 3, 2)}
    with pytest.raises(dsw.InputError, match="TRITON_INTERPRET"):
        azimuth_filter("triton")(observed)
    monkeypatch.setattr(scanning, "kernel_backend", lambda device: "triton")
    with pytest.warns(dsw.SlowPathWarning, match="triton kernel cannot be built"):
        assert_close(azimuth_filter()(observed), azimuth_filter("torch")(observed))
