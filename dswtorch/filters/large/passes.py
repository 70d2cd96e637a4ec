"""Runs a model that is too large to unroll, in the `dense` steps while they have digits enough."""

import math
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from dswtorch.filters import loop
from dswtorch.filters.allocation import new_array
from dswtorch.filters.gaussian import Track
from dswtorch.filters.inputs import Inputs, has_values
from dswtorch.filters.large import dense
from dswtorch.filters.loop import Stream, System, streams_of
from dswtorch.filters.scan import being_transformed, scan
from dswtorch.filters.steps import Belief, innovate
from dswtorch.filters.weighting import apply_rule, needs_nis
from dswtorch.models import motion as motions
from dswtorch.models.noise import deviation
from dswtorch.models.sensors import LinearSensor, Position

# By exact type: a subclass need not be linear.
_LINEAR = (
    *(motions.LinearMotion, motions.RandomWalk, motions.ConstantVelocity),
    *(motions.ConstantAcceleration, motions.DampedVelocity, LinearSensor, Position),
)
_LOST_SHARE = 3e-3  # of a variance, to rounding


def run(system: System, prior: Belief, inputs: Inputs) -> Track | None:
    """The track, unless the model needs the square-root steps."""
    exact = any(sensor.noise.is_singular for sensor in system.sensors)
    if exact or being_transformed() or not has_values(prior.mean):
        return None
    models = system.motion, *system.sensors
    is_linear = all(type(m) in _LINEAR and not _is_patched(m) for m in models)
    is_linear = is_linear and not (system.weight_function or needs_nis(inputs.weights))
    dtype = prior.mean.dtype
    track, shrinkage = (_linear if is_linear else _any_model)(system, prior, inputs)
    if shrinkage * torch.finfo(dtype).eps < _LOST_SHARE:
        return track
    if not is_linear or dtype == torch.float64 or prior.mean.is_mps:
        return None  # a user's model may hold float32 layers
    del track
    wide = run(system, *pytree.tree_map_only(Tensor, Tensor.double, (prior, inputs)))
    return wide and Track(*(part.to(dtype) for part in wide))


def _is_patched(model: torch.nn.Module) -> bool:
    own = vars(model)
    return bool(own["_forward_hooks"] or own["_forward_pre_hooks"]) or any(
        map(callable, own.values())
    )


def _any_model(system: System, prior: Belief, inputs: Inputs) -> tuple[Track, Tensor]:
    def step(belief: dense.Belief, row: Inputs) -> tuple[dense.Belief, Track]:
        belief, weights, log_likelihood = loop.step(system, belief, row)
        return belief, Track(belief.mean, belief.covariance, weights, log_likelihood)

    first = dense.Belief(prior.mean, prior.root @ prior.root.mT, prior.mean.new_ones(1))
    last, track = scan(step, first, inputs, "torch")
    return track, last.shrinkage.max()


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """`parts` (B | 1, T | 1, K, ...) along K."""
    leading = [max(part.shape[axis] for part in parts) for axis in (0, 1)]
    return torch.cat([part.expand(*leading, *part.shape[2:]) for part in parts], 2)


def _each_step(tensor: Tensor, batch: int) -> Iterator[Tensor]:
    """The steps of `tensor` (B | 1, T | 1, ...), for `batch` sequences if it has fewer."""
    tensor = tensor.expand(max(batch, len(tensor)), *tensor.shape[1:])
    return repeat(tensor[:, 0]) if tensor.shape[1] == 1 else iter(tensor.unbind(1))


def _whitened(stream: Stream, origin: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """H, y − h(0), which rows count, and log |2π R|, each as small as broadcasting allows."""
    sensor, observed, geometry, noise_root, seen = stream
    if seen.all():
        one = innovate(sensor, origin, observed, geometry, noise_root=noise_root)
        return one.jacobian, one.residual, origin.new_ones(1, 1, sensor.size), one.log_normalizer
    if sensor.noise.is_full or noise_root is not None:
        one = stream.innovate(origin, None)
        return one.jacobian, one.residual, origin.new_ones(1, 1, sensor.size), one.log_normalizer
    one = innovate(sensor, origin, observed.where(seen, 0), geometry)
    logs = 2 * sensor.noise.compact_root().to(origin).log() + math.log(math.tau)
    return one.jacobian, one.residual, seen.expand_as(one.residual), (logs * seen).sum(-1)


def _linear(system: System, prior: Belief, inputs: Inputs) -> tuple[Track, Tensor]:
    """As `_any_model`, with all that can be done outside the loop.

    What all sequences share, such as the covariance when none has a gap, is computed once.
    """
    motion, origin = system.motion, prior.mean.new_zeros(1, 1, system.motion.size)
    streams = streams_of(system, inputs)
    present = _joined([stream.seen.any(-1, keepdim=True) for stream in streams])
    batch, length = present.shape[:2]
    present = present[:1, :1] if present.all() else present
    weights = apply_rule(inputs.weights, None, present).where(present, 0)
    matrices, targets, counted, normalizers = zip(
        *(_whitened(stream, origin) for stream in streams), strict=True
    )
    pulls = deviation(_joined([w * c for w, c in zip(weights.split(1, -1), counted, strict=True)]))

    dt, control = inputs.dt, inputs.control
    if isinstance(motion, motions.LinearMotion):
        dt = dt[:1, :1]  # which it ignores
    elif control is not None:
        dt = dt.expand(batch, length)
    noise = motion.noise_root(dt)
    noise, scale = noise @ noise.mT, inputs.process_scale
    move, matrix = motion.jacobian(origin, dt, control), _joined(matrices)
    mean, covariance = prior.mean.expand(batch, -1)[:, None], prior.root @ prior.root.mT
    parts = covariance, move, noise, matrix, pulls, *([] if scale is None else [scale])
    distinct = max(map(len, parts))
    covariance = covariance.expand(distinct, -1, -1)
    noises = _each_step(noise, 1)
    if scale is not None:
        noises = map(torch.mul, noises, _each_step(scale[..., None, None], 1))
    push, target = motion(origin, dt, control)[:, :, None], (_joined(targets) * pulls)[:, :, None]
    if distinct < batch:  # the means become the rows of one matrix
        mean, push, target = (part.transpose(0, -2) for part in (mean, push, target))
    blocks = zip(*_blocks(target, matrix, pulls, distinct), strict=False)

    learning = torch.is_grad_enabled() and any(
        x.requires_grad for x in (*parts, mean, push, target)
    )
    shape = distinct, length, *covariance.shape[1:]
    covariances = None if learning else new_array(shape, mean.dtype, mean.device)
    places = repeat(None) if covariances is None else covariances.unbind(1)
    history: list[Any] = []
    steps = _each_step(move.mT, distinct), _each_step(move, distinct), noises, _each_step(push, 1)
    for _, turned, move, noise, push, block, out in zip(range(length), *steps, blocks, places):  # noqa: B905
        mean, covariance = push.baddbmm(mean, turned), dense.moved(covariance, move, noise)
        mean, covariance, record = dense.absorbed(mean, covariance, block, out)
        history.append((covariance, mean, *record))

    kept, *rest = zip(*history, strict=True)
    covariances = torch.stack(kept, 1) if covariances is None else covariances
    mean, *record = (torch.stack(part, 1) for part in rest)
    errors, pivots = torch.cat(record[::2], -1), dense.pivots_of(record[1::2])
    mean, errors = (part.transpose(1, 2).reshape(batch, length, -1) for part in (mean, errors))
    track = Track(
        mean.contiguous(),
        covariances.expand(batch, -1, -1, -1),
        weights.expand(batch, length, -1).contiguous(),
        dense.log_likelihood(errors, pivots, weights, normalizers),
    )
    return track, dense.shrinkage(pivots)


def _blocks(target: Tensor, matrix: Tensor, pulls: Tensor, batch: int) -> Iterator[Iterator[Any]]:
    """For each block of rows, what `dense.absorbed` takes at each step."""
    count = dense.ROWS_AT_ONCE
    parts = target.split(count, -1), matrix.split(count, -2), pulls[..., None].split(count, -2)
    for own, rows, pull in zip(*parts, strict=True):
        if pull.shape[1] == 1:
            each = _each_step(rows * pull, batch)
        else:  # all at once, they would not fit the cache
            each = map(torch.mul, _each_step(rows, batch), _each_step(pull, 1))
        yield zip(_each_step(own, 1), each, repeat(dense.identity_for(rows)), strict=False)
