"""Streaming, truncation, weight functions, devices and bad arguments."""

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._pytree import tree_map_only

import dswtorch as dsw
from dswtorch.filters import backends, loop
from tests.filters.scenes import F64, MOTIONS, SENSORS, azimuth_filter, build, problem

BACKENDS = ["torch", "fused"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_streaming_equals_the_batch(backend):
    ekf = build("velocity", ("range", "bearing"), backend=backend)
    arguments, weights = problem(ekf), torch.rand(3, 6, 2, dtype=F64)
    track, belief = ekf(weights=weights, **arguments), arguments["prior"]
    for t in range(6):
        observed = {name: y[:, t] for name, y in arguments["observations"].items()}
        belief = ekf.step(belief, observed, weights[:, t], arguments["dt"][:, t])
        assert_close(belief, dsw.Gaussian(track.mean[:, t], track.covariance[:, t]))


@pytest.mark.parametrize("backend", BACKENDS)
def test_truncation_keeps_the_track_and_cuts_the_gradient(backend):
    ekf = azimuth_filter(backend)
    arguments = problem(ekf, steps=8, missing=0)
    weights = torch.rand(3, 8, 2, dtype=F64, requires_grad=True)
    whole, cut = (ekf(weights=weights, truncate=n, **arguments) for n in (None, 3))
    assert_close(cut, whole)
    full, part = (torch.autograd.grad(x.mean[:, 5].sum(), weights)[0] for x in (whole, cut))
    assert_close(part[:, 3:], full[:, 3:])
    assert full[:, :3].all() and not part[:, :3].any()


class Distrust(nn.Module):
    def forward(self, context):
        scores = context.features - 1.5 * torch.log(1 + context.nis / 4)
        powers = scores.exp() * context.present
        return powers / (1 + powers.sum(-1, keepdim=True))


def test_a_module_can_give_the_weights():
    ekf = azimuth_filter()
    arguments, logits = problem(ekf), torch.randn(3, 6, 2, dtype=F64)
    built_in = dsw.SoftmaxWeights(logits, torch.full_like(logits, 1.5))
    assert_close(
        ekf(weights=Distrust(), features=logits, **arguments), ekf(weights=built_in, **arguments)
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_gate_tests_every_stream_against_the_prediction(backend):
    sensors = {name: dsw.Position(1, 1.0) for name in "ab"}
    ekf = dsw.DSWEKF(dsw.RandomWalk(1, 2.0), sensors, backend)  # so H P Hᵀ + R = 4
    observed = {"a": torch.tensor([[[5.9]], [[6.1]]]), "b": torch.full((2, 1, 1), -5.9)}
    assert ekf(observed, dsw.GateWeights(9)).weights[:, 0].tolist() == [[1, 1], [0, 1]]


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its fake tensors need a CUDA driver")
@pytest.mark.parametrize("motion", MOTIONS)
def test_every_model_runs_on_fake_cuda_tensors(motion):
    """They refuse mixed devices and have no values, so a host synchronisation fails too."""
    ekf = build(motion, SENSORS if motion == "turn" else ["rotating"])
    ekf.backend = "torch"
    arguments = problem(ekf, steps=2)
    arguments["weights"] = dsw.SoftmaxWeights(*torch.rand(2, 3, 2, len(ekf.sensors)))
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        state, arguments = tree_map_only(
            torch.Tensor,
            lambda x: torch.empty(x.shape, dtype=x.dtype, device="cuda"),
            (dict(ekf.state_dict()), arguments),
        )
        track = torch.func.functional_call(ekf, state, (), arguments)
    assert {part.device.type for part in track} == {"cuda"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("backend", ["torch", "triton", "compiled"])
def test_a_gpu_gives_the_track_of_the_cpu(backend):
    ekf = build("turn", SENSORS)
    arguments = problem(ekf)
    expected = ekf(**arguments)
    ekf.backend = backend
    moved = tree_map_only(torch.Tensor, torch.Tensor.cuda, arguments)
    assert_close(ekf.cuda()(**moved), expected, check_device=False)


def test_the_compiled_step_is_one_graph_for_all_steps_and_batches(monkeypatch):
    graphs = []

    def count(graph, example_inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    counted = torch.compile(loop.step, fullgraph=True, backend=count)
    monkeypatch.setattr(backends, "compiled_step", lambda: counted)
    ekf = azimuth_filter("compiled")
    for batch in (3, 4, 7):
        ekf(**problem(ekf, batch, steps=5))
    assert len(graphs) == 1


Y = torch.zeros(2, 3, 2)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observations": {"audio": Y[0]}}, r"observations\['audio'\] must be a tensor of shape"),
        ({"observations": {"audio": Y, "video": Y[:1]}}, r"observations\['video'\] must have"),
        ({"observations": {"audio": Y[..., :1]}}, r"\(2, 3, 2\), not \(2, 3, 1\)"),
        ({"observations": {"sonar": Y}}, "unknown stream 'sonar'"),
        ({"observations": {"audio": Y + torch.inf}}, r"observations\['audio'\]\[0, 0, 0\] is inf"),
        ({"weights": Y - 1}, r"weights must not be negative, but weights\[0, 0, 0\] is -1"),
        ({"weights": Y + torch.nan}, "weights must be finite"),
        ({"weights": Y[0]}, "weights must have shape"),
        ({"weights": dsw.SoftmaxWeights(Y, Y - 1)}, "slopes must not be negative"),
        ({"weights": dsw.SoftmaxWeights(Y + torch.nan)}, "logits must be finite"),
        ({"dt": -1.0}, "dt must not be negative"),
        ({"dt": torch.ones(3)}, "dt must have shape"),
        ({"lengths": [1, 4]}, "lengths must lie between 1 and 3"),
        ({"control": Y}, "ConstantVelocity takes none"),
        ({"prior": dsw.Gaussian(torch.zeros(3), torch.eye(2))}, "prior.mean must have shape"),
        ({"prior": dsw.Gaussian(torch.zeros(2), -torch.eye(2))}, "covariance must be positive"),
        ({"prior": dsw.Gaussian(torch.zeros(2), torch.ones(2, 2).tril())}, "must be symmetric"),
        ({"dt": 1e30}, "left the finite numbers in sequence 0 at step 0"),
    ],
)
def test_bad_arguments_are_named(backend, change, message):
    with pytest.raises(dsw.InputError, match=message):
        azimuth_filter(backend)(**{"observations": {"audio": Y, "video": Y}} | change)
