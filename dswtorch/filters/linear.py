"""Large linear models as batched matrix algebra, with all that can be done outside the loop.

It carries the covariance itself, since a root would cost a factorisation at every step. The
update then subtracts, so it gives up if that has cost too many digits.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from dswtorch.filters.gaussian import Track
from dswtorch.filters.inputs import Inputs, has_values
from dswtorch.filters.loop import Stream, System, streams_of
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
_KEPT_DIGITS = 3


def _serves(system: System, inputs: Inputs) -> bool:
    return (
        all(type(model) in _LINEAR for model in (system.motion, *system.sensors))
        and not any(sensor.noise.is_singular for sensor in system.sensors)
        and not (system.weight_function or needs_nis(inputs.weights))
        and has_values(inputs.dt)
    )


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """`parts` (B | 1, T | 1, K, ...) along K."""
    leading = [max(part.shape[axis] for part in parts) for axis in (0, 1)]
    return torch.cat([part.expand(*leading, *part.shape[2:]) for part in parts], 2)


def _each_step(tensor: Tensor, length: int) -> Iterator[Tensor]:
    return iter([tensor[:, 0]] * length if tensor.shape[1] == 1 else tensor.unbind(1))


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


def _times(stack: Tensor, matrix: Tensor) -> Tensor:
    """`stack` (N, K, D) times the transposed `matrix` (B | 1, J, D), in one product if shared."""
    return stack @ (matrix[0] if len(matrix) == 1 else matrix).mT


def run(system: System, prior: Belief, inputs: Inputs) -> Track | None:
    """The track, unless the system is not linear or its dtype has too few digits."""
    if not _serves(system, inputs):
        return None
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
    noise = noise @ noise.mT
    scale = dt.new_ones(1, 1) if inputs.process_scale is None else inputs.process_scale
    parts = (
        *(motion.jacobian(origin, dt, control), motion(origin, dt, control)[:, :, None]),
        *(noise * scale[..., None, None], _joined(matrices), _joined(targets)[:, :, None], pulls),
    )

    mean, covariance = prior.mean.expand(batch, -1)[:, None], prior.root @ prior.root.mT
    identity = torch.eye(pulls.shape[-1], dtype=pulls.dtype, device=pulls.device)
    history = []
    for move, push, noise, matrix, target, pull in zip(
        *(_each_step(part, length) for part in parts), strict=True
    ):
        # What all sequences share, such as the covariance when none has a gap, is computed once.
        mean = _times(mean, move) + push
        covariance = _times(_times(covariance, move).mT.contiguous(), move) + noise
        matrix = matrix * pull[..., None]
        cross = _times(covariance, matrix)
        root = torch.linalg.cholesky_ex(matrix @ cross + identity)[0]
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        cross = _times(cross, inverse)
        error = _times(target * pull[:, None] - _times(mean, matrix), inverse)
        mean = mean + _times(error, cross)
        variances = covariance.diagonal(dim1=1, dim2=2).detach().clone()
        half = torch.baddbmm(covariance, cross, cross.mT, beta=0.5, alpha=-0.5)
        covariance = half + half.mT
        history.append((mean, covariance, error, root, variances))

    mean, covariance, error, root, before = (
        torch.stack(torch.broadcast_tensors(*part), 1) for part in zip(*history, strict=True)
    )
    spread = root.diagonal(dim1=-2, dim2=-1)
    least = torch.finfo(mean.dtype).eps * 10**_KEPT_DIGITS
    if not ((covariance.diagonal(dim1=-2, dim2=-1) >= least * before).all() and spread.min() > 0.9):
        return None
    normalizer = sum(w * one for w, one in zip(weights.unbind(-1), normalizers, strict=True))
    log_likelihood = -(normalizer + error.square().sum((-2, -1))) / 2 - spread.log().sum(-1)
    return Track(
        mean[:, :, 0],
        covariance.expand(batch, length, -1, -1),
        weights.expand(batch, length, -1),
        log_likelihood,
    )
