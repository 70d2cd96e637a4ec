"""The kernels of `scan` against its Python loop, on steps that are no filter of ours."""

import itertools
import math
import sys
import types
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils import _pytree as pytree

from dswtorch.errors import InputError, SlowPathWarning
from dswtorch.filters.scan import Set, scan, set_sum
from dswtorch.models.jacobian import automatic_jacobian


def random(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype).requires_grad_()


def values_and_gradients(step, carry, rows, backend):
    results = [x for x in pytree.tree_leaves(scan(step, carry, rows, backend)) if x is not None]
    seeds = torch.Generator().manual_seed(1)
    loss = sum((x * torch.randn(x.shape, generator=seeds)).sum() for x in results)
    own = list(step.parameters()) if isinstance(step, nn.Module) else []
    inputs = [
        x for x in pytree.tree_leaves((carry, rows, own)) if x is not None and x.requires_grad
    ]
    return results, torch.autograd.grad(loss, inputs, materialize_grads=True)


def assert_agree(step, carry, rows, backend="fused", tolerance=1e-9):
    expected = values_and_gradients(step, carry, rows, "torch")
    actual = values_and_gradients(step, carry, rows, backend)
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def elementwise(x, y):
    positive, unit = x.abs() + 0.1, x.tanh() * 0.9
    return [
        *(x.sin(), x.cos(), x.tan(), x.exp(), x.expm1(), x.sigmoid(), x.erf(), x.atan()),
        *(positive.log(), positive.log1p(), positive.sqrt(), positive.rsqrt(), positive**y),
        *(unit.asin(), unit.acos(), unit.atanh(), x.sinh(), x.cosh(), x.asinh(), 2**x, x**-3),
        *(x.round(), x.floor(), x.ceil(), x.sign(), x % 0.7, x.fmod(0.7), x.long() * y, x.float()),
        *(torch.atan2(x, y), torch.hypot(x, y), torch.logaddexp(x, y), x.lerp(y, 0.3)),
        *(x.lerp(y, unit), x.sigmoid().logit(), x.logit(0.1), x.true_divide(positive)),
        *(x.clamp(-0.5, 0.5), x.clamp(min=y), x.maximum(y), x.minimum(y), x.detach() * x),
        *(functional.softplus(x), functional.gelu(x), functional.silu(x), functional.elu(x)),
        *(x.relu(), functional.leaky_relu(x), functional.logsigmoid(x), x.sinc()),
        *(x.copysign(y), x.detach().heaviside(y.detach())),
        x.where((x > 0) & ~(y <= 0.2) | (x == y), 2.0),
        x.where(y > 0, math.nan).nan_to_num(3.0),
        x.masked_fill((x < 0) ^ y.isfinite(), 1.0),
    ]


def structural(x, y):
    square = x[:, :, None] * y[:, None]
    positive = square @ square.mT + torch.eye(3)
    root = torch.linalg.cholesky(positive)
    changed = torch.zeros_like(x)
    changed[:, 1:] += y[:, :2]
    changed[:, 0] = x[:, 2]
    with torch.no_grad():
        frozen = x * y
        changed.clamp_(-0.5, 0.5)
    masked = x * y
    masked[masked < 0] = 0.25
    return [
        *(x.sum(1), x.mean(-1), x.prod(1), x.amax(1), x.min(1).values, x.var(1), x.cumsum(1)),
        *(x.softmax(1), x.log_softmax(1), x.logsumexp(1), x.norm(dim=1), x.norm(1, dim=1)),
        *(x.flip(1), x.roll(1, 1), x[:, [2, 0]], x.diag_embed(), square.tril(), x.repeat(1, 2)),
        *(
            functional.pad(x, (1, 2), value=4.0),
            torch.linalg.cross(x, y),
            changed,
            frozen * x,
            masked,
            x.data * y,
        ),
        *(root, torch.linalg.solve_triangular(root, square, upper=False), positive.inverse()),
        *(torch.cholesky_solve(square, root), torch.linalg.solve(positive, y), positive.logdet()),
        torch.einsum("bi,bij->bj", x, square),
        torch.matrix_exp(square[:, :2, :2] - torch.tensor([[0, 9], [-9, 40.0]])),
        functional.conv1d(square, torch.arange(6).to(x).view(3, 1, 2), None, 2, 2, 2, groups=3),
        functional.conv2d(square[:, None], torch.arange(8).to(x).view(2, 1, 2, 2), x.new_ones(2)),
        functional.layer_norm(x, (3,)),
        x.gather(1, y.argmax(1, keepdim=True)),
        (x > 0).any(1) * (y > -1).all(1).to(x.dtype) * (x > 0).sum(1),
        automatic_jacobian(lambda a, b: (a * b).sin() * a.norm(dim=-1, keepdim=True), x, y),
    ]


def lookups(x, y):
    best = y.argmax(1)
    return [
        *(x.sort(1).values, x.gather(1, y.argsort(1, True)), x.topk(2).values, x.median(1).values),
        x[torch.arange(len(x)), best - 3],
        x.scatter(1, best[:, None], 5.0),
        x.index_add(1, torch.tensor([0, 0, 2]), y),
        x * torch.searchsorted(torch.tensor([-0.5, 0.5]), y.detach().contiguous()),
        torch.tensor([3.0, 1.0, 2.0])[best] * x[:, 0],
    ]


@pytest.mark.parametrize("operations", [elementwise, structural, lookups])
def test_operations_and_their_gradients_are_torchs(operations):
    def step(carry, row):
        return 0.5 * carry + row, operations(carry, row)

    width = 1 if operations is elementwise else 3
    assert_agree(step, random(5, width), random(5, 37, width), tolerance=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_elementary_functions_hold_their_digits_to_the_ends_of_the_range(dtype):
    def step(carry, x):
        functions = [x.exp(), x.expm1(), x.log(), x.log1p(), x.tanh(), x.sigmoid(), x.atan()]
        return carry, torch.stack([*functions, x.erf() + 2, x.maximum(carry)], -1)

    info = torch.finfo(dtype)
    edges = [0, 1, math.inf, math.nan, info.max, info.tiny, info.tiny / 8, 88.5, 709.5]
    sizes = torch.cat([torch.tensor(edges, dtype=dtype), torch.logspace(-30, 30, 999, dtype=dtype)])
    rows, carry = torch.stack([sizes, -sizes]), torch.zeros(1, dtype=dtype)
    actual, expected = (scan(step, carry, rows, backend)[1] for backend in ("fused", "torch"))
    torch.testing.assert_close(
        actual, expected, rtol=12 * info.eps, atol=4 * info.tiny, equal_nan=True
    )


class Pooling(nn.Module):
    """Two rounds of weighted means over a set, with a network shared between its rows."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))
        self.gain = nn.Parameter(torch.tensor(0.3))

    def forward(self, carry, row):
        present = ~row["points"].values.isnan().any(-1, keepdim=True)
        points, centre = row["points"].values.where(present, 0), carry["centre"]
        for _ in range(2):
            weights = self.network(points - centre[:, None]).sigmoid() * present
            pull = set_sum(weights * (points - centre[:, None])) / (1 + set_sum(weights))
            centre = centre + self.gain.exp() * row["dt"][:, None] * pull
        outputs = Set(weights), Set(centre[:, None].expand_as(points)), None
        return {"centre": centre}, (*outputs, set_sum(torch.ones_like(points)) * self.gain)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_sets_of_any_size_with_padding(dtype, tolerance):
    step = Pooling().to(dtype)
    for batch, count in [(11, 5), (1, 1), (3, 14)]:
        points = torch.randn(batch, 6, count, 2, dtype=dtype)
        points[torch.rand(batch, 6, count) < 0.3] = math.nan
        rows = {"points": Set(points.requires_grad_()), "dt": random(1, 1, dtype=dtype)}
        assert_agree(step, {"centre": random(batch, 2, dtype=dtype)}, rows, tolerance=tolerance)


def test_rows_may_have_any_strides():
    def step(carry, row):
        return (carry * row[0] + row[1] + row[2]).tanh(), carry

    rows = random(2, 40, 9).permute(2, 1, 0), random(9, 80, 5)[:, ::2, 1:3], random(1, 40, 2)
    assert_agree(step, random(1, 2), rows)


SCALE = 2.0


def test_a_changed_step_is_traced_again(monkeypatch):
    class Scaled(nn.Module):
        shift = 0.0

        def forward(self, carry, row):
            return carry, row * SCALE * self.factor + self.shift + self.offset

    step, ones = Scaled(), torch.ones(1, 2)
    step.factor, step.offset = 1.0, torch.zeros(())

    def result():
        return scan(step, ones, ones, "fused")[1][0, 0].item()

    assert result() == 2
    step.factor = 3.0
    assert result() == 6
    monkeypatch.setitem(globals(), "SCALE", 5.0)
    assert result() == 15
    Scaled.shift = 1.0
    assert result() == 16
    step.offset.data += 1
    assert result() == 17
    Scaled.forward = lambda self, carry, row: (carry, -row)
    assert result() == -1


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, gradient: 2 * gradient)


def forgiving(x):
    try:
        return x * float(x.detach().sum())
    except Exception:
        return x


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: x * ((x > 0).byte() - 1), "wrap around"),
        (forgiving, "branches"),
        (lambda x: x - x[:1], "mixes the sequences"),
        (lambda x: x - x[-1:], "mixes the sequences"),
        (lambda x: x * torch.arange(len(x))[:, None], "place in the batch"),
        (lambda x: x / len(x), "batch's size"),
        (lambda x: x - x.mean(0), "mixes the sequences"),
        (lambda x: x if x.sum() > 0 else -x, "branches"),
        (lambda x: x * x.tolist()[0][0], "tolist"),
        (lambda x: x.abs().lgamma(), "lgamma"),
        (lambda x: x + 0 * torch.rand_like(x), "random"),
        (lambda x: x * torch.arange(4.0)[:, None], "RuntimeError"),
        (lambda x: x + x.data.clamp_(-0.5, 0.5), "what it detached in place"),
        (lambda x: Doubled.apply(x), "backward of its own"),
        (lambda x: torch.view_as_real(torch.polar(x[:, 0].exp(), x[:, 1])), "polar"),
        (lambda x: (1j * x).exp().real, "complex"),
        (lambda x: x * (x.detach().view(torch.int64) < 0), "another type"),
        (lambda x: x * torch.Tensor([x[0, 0].detach(), 1]), "copies a tensor's value"),
        (lambda x: torch.distributions.Normal(x, 1, True).cdf(2 * x), "validate_args=False"),
    ],
)
def test_what_cannot_be_traced_is_named_and_still_right(function, named):
    def step(carry, row):
        return function(carry + row), carry

    carry, rows = random(4, 2), random(4, 3, 2)
    with pytest.warns(SlowPathWarning, match=named):
        assert_agree(step, carry, rows, "auto")
    with pytest.raises(InputError, match=named):
        scan(step, carry, rows, "fused")


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int32, torch.long, torch.float32])
def test_a_step_may_hold_tensors_of_any_type(dtype):
    held = torch.tensor([[1, 0], [0, 0]], dtype=dtype)[:, 0]

    def step(carry, row):
        return carry * held + row.where(held.bool(), 2.0), row * held.sum()

    for _ in range(2):
        assert_agree(step, random(3, 2), random(3, 2, 2))
        held.copy_(held.flip(0))


def test_a_direction_straight_behind_has_the_sign_of_its_zero():
    rows = torch.tensor([[0.0, -0.0]])
    angles = scan(lambda c, y: (c, torch.atan2(y, c)), -torch.ones(1), rows, "fused")[1]
    assert angles.sign().tolist() == [[1, -1]]


@pytest.mark.parametrize("look_up", [lambda x, i: x[i], lambda x, i: x.gather(0, i)])
def test_an_index_out_of_range_gives_no_number(look_up):
    table, rows = torch.tensor([3.0, 4.0]), torch.tensor([[1.0, 2.0, -3.0]])
    found = scan(lambda c, row: (c, look_up(table, row.long())), rows, rows, "fused")[1]
    assert found.nan_to_num(-1).tolist() == [[4, -1, -1]]


def test_chance_and_iterators_are_not_frozen_into_a_kernel():
    ones, counter = torch.ones(1, 3), itertools.count()
    with pytest.warns(SlowPathWarning, match="chance"):
        drawn = scan(lambda carry, row: (carry, row * np.random.rand()), ones, ones)[1]
    assert len(drawn.unique()) == 3
    with pytest.warns(SlowPathWarning, match="iterator"):
        counted = scan(lambda carry, row: (carry, row * next(counter)), ones, ones)[1]
    assert counted.tolist() == [[0, 1, 2]]


def test_a_module_of_settings_is_watched_however_it_is_reached(monkeypatch):
    held, ones = types.ModuleType("own_settings"), torch.ones(1, 2)
    monkeypatch.setitem(sys.modules, "own_settings", held)

    def importing(carry, row):
        import own_settings

        return carry, row * own_settings.gain

    for held.gain in (2.0, 3.0):
        for step in (importing, lambda carry, row: (carry, row * held.gain)):
            assert scan(step, ones, ones, "fused")[1][0, 0] == held.gain


def test_rows_of_a_set_meet_only_in_set_sum():
    with pytest.raises(InputError, match="rows of a set"):
        scan(lambda c, r: (c + r.values.sum(1), c), random(3), Set(random(3, 2, 4)), "fused")


def test_a_step_with_a_memory_sees_each_row_once():
    seen = []

    def step(carry, row):
        seen.append(row)
        return carry + len(seen), carry

    with pytest.warns(SlowPathWarning, match="state of its own"):
        last, _ = scan(step, torch.zeros(1), torch.zeros(1, 3))
    assert last.item() == 1 + 2 + 3


def test_second_derivatives_and_transforms():
    gain, carry, rows = random(2), random(3, 2), random(3, 4, 2)

    def loss(backend, rows=rows):
        return scan(lambda c, r: ((c * gain + r).sin(), c), carry, rows * gain, backend)[1].sum()

    def curvature(backend):
        (slope,) = torch.autograd.grad(loss(backend), gain, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), (gain, carry, rows))

    with warnings.catch_warnings(action="error", category=SlowPathWarning):
        torch.testing.assert_close(curvature("fused"), curvature("torch"))
        mapped = torch.func.vmap(lambda r: loss("fused", r))(torch.stack([rows, 2 * rows]))
    torch.testing.assert_close(mapped[1], loss("torch", 2 * rows))
