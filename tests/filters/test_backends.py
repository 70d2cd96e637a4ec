"""The back ends give the same tracks and gradients, and say when they cannot serve."""

import subprocess
import sys
from unittest import mock

import pytest
import torch
from llvmlite.binding import TargetMachine
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import dswtorch as dsw
from dswtorch.filters import backends, loop
from dswtorch.filters.kernels import plans
from tests.filters.scenes import F64, MOTIONS, SENSORS, azimuth_filter, build, problem

PAIRINGS = [
    ("walk", ("camera", "delay"), 1),
    ("velocity", ("range", "bearing"), 2),
    ("acceleration", ("rotating",), 1),
    ("damped", ("rotating",), 1),
    ("turn", ("position",), 1),
    ("linear", ("linear",), 1),
]


def outcome(ekf, backend, arguments):
    """The track, and the gradient of a random projection of it by every input and parameter."""
    ekf.backend = backend
    inputs = [x.requires_grad_() for x in tree_leaves(arguments) if isinstance(x, torch.Tensor)]
    track = ekf(**arguments)
    generator = torch.Generator().manual_seed(0)
    loss = sum((x * torch.randn(x.shape, generator=generator)).sum() for x in track)
    return track, torch.autograd.grad(loss, [*inputs, *ekf.parameters()], materialize_grads=True)


def softmax_weights(batch, steps, streams, **settings):
    logits, slopes = torch.randn(2, batch, steps, streams, dtype=F64)
    return dsw.SoftmaxWeights(logits, slopes.abs(), **settings)


def test_the_pairings_cover_every_model():
    assert {name for _, names, _ in PAIRINGS for name in names} == set(SENSORS)
    assert {motion for motion, _, _ in PAIRINGS} == set(MOTIONS)


@pytest.mark.parametrize(("motion", "sensors", "iterations"), PAIRINGS)
def test_the_back_ends_agree(motion, sensors, iterations, monkeypatch):
    # The graph that "compiled" captures, without the minute that generating its C++ takes.
    captured = torch.compile(loop.step, fullgraph=True, backend="eager")
    monkeypatch.setattr(backends, "compiled_step", lambda: captured)
    ekf = build(motion, sensors, iterations=iterations)
    arguments = problem(ekf, batch=19) | {
        "weights": softmax_weights(19, 6, len(sensors)),
        "process_scale": 0.5 + torch.rand(19, 6, dtype=F64),
    }
    expected = outcome(ekf, "torch", arguments)
    for backend in ("fused", "compiled") if motion in ("damped", "turn") else ("fused",):
        assert_close(outcome(ekf, backend, arguments), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(("reject", "mask"), [(True, False), (False, True), (False, False)])
def test_softmax_settings_agree(reject, mask):
    ekf = build("acceleration", ("rotating", "position"))
    weights = softmax_weights(3, 6, 2, reject=reject, mask=mask)
    arguments = problem(ekf, missing=0.5) | {"weights": weights}
    assert_close(outcome(ekf, "fused", arguments), outcome(ekf, "torch", arguments))


def test_moving_geometry_with_gaps_agrees():
    ekf = build("walk", ("range", "bearing"))
    anchors = 5 + torch.randn(3, 6, 3, dtype=F64)
    anchors[0, 2] = torch.nan
    arguments = problem(ekf, missing=0) | {"geometry": {"range": anchors}}
    track, gradients = outcome(ekf, "fused", arguments)
    assert_close((track, gradients), outcome(ekf, "torch", arguments))
    assert track.weights[0, 2].tolist() == [0, 1]


@pytest.mark.parametrize(("motion", "sensors", "iterations"), PAIRINGS)
def test_float32_kernel_is_close_to_float64(motion, sensors, iterations):
    ekf = build(motion, sensors, iterations=iterations)
    arguments = problem(ekf, batch=37) | {"weights": softmax_weights(37, 6, len(sensors))}
    narrow = {name: y.float() for name, y in arguments["observations"].items()}
    with torch.no_grad():
        track = ekf(**arguments | {"observations": narrow})
        ekf.backend = "torch"
        assert track.mean.dtype == torch.float32
        assert_close(track, ekf(**arguments), rtol=1e-3, atol=1e-4, check_dtype=False)


def test_threads_and_strides_do_not_change_the_result():
    ekf = azimuth_filter("fused")
    observed = torch.randn(2, 9, 70).permute(2, 1, 0)
    weights = torch.rand(9, 70, 2).transpose(0, 1)
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        strided = ekf({"audio": observed, "video": observed[:1].expand(70, -1, -1)}, weights)
        torch.set_num_threads(1)
        dense = {"audio": observed.contiguous(), "video": observed[:1].repeat(70, 1, 1)}
        assert_close(strided, ekf(dense, weights.contiguous()), rtol=0, atol=0)
    finally:
        torch.set_num_threads(threads)


class Branching(dsw.RotatingVector):
    def residual(self, observed, expected):
        return observed - expected if observed.sum() > 0 else expected - observed


def test_auto_says_which_and_why():
    ekf = azimuth_filter()
    assert ekf.choose_backend().name == "fused"
    assert ekf.choose_backend("cuda").name == "triton"
    assert ekf.choose_backend("mps").name == "torch"
    assert ekf.choose_backend(weights=lambda context: context.nis).name == "fused"
    assert "lgamma" in ekf.choose_backend("cuda", lambda context: context.nis.lgamma()).reason
    branching = ekf.choose_backend("cuda", lambda step: step.nis if step.nis.sum() else -step.nis)
    assert branching.name == "torch" and "branches" in branching.reason
    own = dsw.DSWEKF(ekf.motion, {"audio": Branching(0.1)})
    assert own.choose_backend().name == "torch"
    assert "branches" in own.choose_backend().reason
    large = dsw.DSWEKF(dsw.RandomWalk(40, 1.0), {"all": dsw.Position(40, 1.0)})
    assert large.choose_backend().name == "torch"


def test_what_cannot_be_traced_warns_once_or_is_an_error():
    own = dsw.DSWEKF(dsw.RandomWalk(1, 1.0), {"audio": Branching(0.1)})
    with pytest.warns(dsw.SlowPathWarning, match="branches") as caught:
        for _ in range(3):
            own({"audio": torch.zeros(1, 2, 2)})
    assert len(caught) == 1
    own.backend = "fused"
    with pytest.raises(dsw.InputError, match="cannot serve: it branches"):
        own({"audio": torch.zeros(1, 2, 2)})
    with pytest.raises(dsw.InputError, match="backend must be one of"):
        azimuth_filter("fast")


PROGRAM = """
import torch, dswtorch as dsw
ekf = dsw.DSWEKF(dsw.RandomWalk(1, 1.0), {"a": dsw.Position(1, 2.0)}, "fused")
assert abs(ekf({"a": torch.ones(1, 1, 1)}).mean.item() - 0.5) < 1e-6
"""


def test_kernels_are_kept_between_processes_and_the_cache_is_optional(tmp_path, monkeypatch):
    def compilations(folder):
        monkeypatch.setenv("DSWTORCH_CACHE", str(folder))
        monkeypatch.setattr(plans, "_plans", {})
        emit = TargetMachine.emit_object
        with mock.patch.object(TargetMachine, "emit_object", autospec=True) as spy:
            spy.side_effect = emit
            exec(PROGRAM)
        return spy.call_count

    monkeypatch.setenv("DSWTORCH_CACHE", str(tmp_path))
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)
    assert compilations(tmp_path) == 0
    for stored in tmp_path.iterdir():
        stored.write_bytes(stored.read_bytes()[:-100])
    assert compilations(tmp_path) == 1
    assert compilations(stored / "not a folder") == 1
