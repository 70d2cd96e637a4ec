"""One filter step on scalar expressions: the twin of `filters.loop.step`, held to it by tests."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dswtorch.filters.fused import models
from dswtorch.filters.fused.expression import (
    Array,
    Expression,
    Scalar,
    both,
    exp,
    is_number,
    less,
    linearize,
    log,
    maximum,
    sqrt,
    where,
    without_gradient,
)
from dswtorch.filters.fused.models import SensorKind, Values
from dswtorch.filters.steps import TINY
from dswtorch.filters.weighting import NIS_SCALE, NO_SCORE
from dswtorch.models.motion import Motion


class Structure(NamedTuple):
    """What the kernel must know of a filter, besides its tensors."""

    motion: type[Motion]
    sensors: tuple[SensorKind, ...]
    iterations: int
    reject: bool
    mask: bool
    rounding_margin: float


class _Stream(NamedTuple):
    kind: SensorKind
    values: Values
    present: Expression

    def only(self, array: Array, otherwise: float = 0.0) -> Array:
        return np.frompyfunc(lambda value: where(self.present, value, otherwise), 1, 1)(array)


def _stream(index: int, kind: SensorKind, values: Values) -> _Stream:
    prefix = f"{index}."
    own = {name.removeprefix(prefix): v for name, v in values.items() if name.startswith(prefix)}
    numbers = [*own["observed"], *own["geometry"]]
    return _Stream(kind, own, reduce(both, map(is_number, numbers)))


def _triangularize(wide: Array) -> Array:
    root = np.zeros((len(wide), len(wide)), dtype=object)
    for done in range(len(root)):
        square = wide[0] @ wide[0]
        inverse = 1 / sqrt(square + TINY)
        along = wide[1:] @ wide[0] * inverse
        root[done, done], root[done + 1 :, done] = square * inverse, along
        wide = wide[1:] - np.outer(along * inverse, wide[0])
    return root


def _predict(structure: Structure, mean: Array, root: Array, values: Values) -> tuple[Array, Array]:
    move, noise_root = models.MOTIONS[structure.motion]
    mean, jacobian = linearize(lambda state: move(state, values), mean)
    noise = noise_root(len(mean), values)
    if "process_scale" in values:
        noise = noise * sqrt(values["process_scale"])
    return mean, _triangularize(np.concatenate([jacobian @ root, noise], 1))


def _innovate(stream: _Stream, point: Array, predicted: Array) -> Array:
    """The whitened rows [H, residual], (Dy, Dx + 1), linearised at `point`."""
    kind, values, _ = stream
    geometry = stream.only(values["geometry"], 1.0)
    expected, jacobian = linearize(lambda x: models.measure(kind, x, geometry, values), point)
    residual = models.residual(kind, values["observed"], expected)
    if point is not predicted:
        residual = residual + jacobian @ (point - predicted)
    # A missing stream's rows stay finite, and its weight of 0 does the rest.
    rows = np.column_stack([jacobian, stream.only(residual)])
    noise = models.as_root(values["noise"])
    for row in range(len(rows)):
        rows[row] = (rows[row] - noise[row, :row] @ rows[:row] if row else rows[0]) / noise[
            row, row
        ]
    return rows


def _absorb(root: Array, weighted_rows: list[tuple[Any, Array]]) -> tuple[Array, Array, Any, Any]:
    """Potter's update: the shift of the mean, the new root, Σ λ e²/s and Σ log s."""
    shift = np.zeros(len(root), dtype=object)
    squares: Any = 0.0
    log_spread: Any = 0.0
    for weight, rows in weighted_rows:
        for row in rows:
            projected = row[:-1] @ root
            direction = root @ projected
            spread = 1 + weight * (projected @ projected)
            error = row[-1] - row[:-1] @ shift
            pull = weight * error / spread
            shift = shift + direction * pull
            root = root - np.outer(direction * (weight / (spread + sqrt(spread))), projected)
            squares, log_spread = squares + pull * error, log_spread + log(spread)
    return shift, root, squares, log_spread


def _softmax(structure: Structure, scores: list[Any], streams: list[_Stream]) -> list[Scalar]:
    if structure.mask:
        scores = [where(s.present, x, NO_SCORE) for s, x in zip(streams, scores, strict=True)]
    scores = scores + [0.0] * structure.reject
    top = without_gradient(reduce(maximum, scores))
    powers = [exp(score - top) for score in scores]
    total = sum(powers)
    return [power / total for power in powers[: len(streams)]]


def _weigh(
    structure: Structure, values: Values, nis: list[Any], streams: list[_Stream]
) -> list[Scalar]:
    if "weights" in values:
        return list(values["weights"])
    if "thresholds" in values:
        return [
            where(less(*pair), 1.0, 0.0) for pair in zip(nis, values["thresholds"], strict=True)
        ]
    scores = list(values["logits"])
    for index, slope in enumerate(values.get("slopes", ())):
        slope = where(streams[index].present, slope, 0.0)
        scores[index] -= slope * log(1 + nis[index] / NIS_SCALE)
    return _softmax(structure, scores, streams)


def step(structure: Structure, mean: Array, root: Array, values: Values) -> tuple[Array, list[Any]]:
    """The new root, and the fields of this step's `Track`, from the belief and the inputs."""
    predicted, root = _predict(structure, mean, root, values)
    streams = [_stream(index, kind, values) for index, kind in enumerate(structure.sensors)]
    nis = [_absorb(root, [(1.0, _innovate(s, predicted, predicted))])[2] for s in streams]
    weights = [
        where(stream.present, weight, 0.0)
        for stream, weight in zip(streams, _weigh(structure, values, nis, streams), strict=True)
    ]
    mean = predicted
    for _ in range(structure.iterations):
        rows = [_innovate(stream, mean, predicted) for stream in streams]
        shift, new_root, squares, log_spread = _absorb(root, list(zip(weights, rows, strict=True)))
        mean = predicted + shift

    normalizer = sum(
        weight * (2 * log(deviation) + math.log(math.tau))
        for weight, stream in zip(weights, streams, strict=True)
        for deviation in models.as_root(stream.values["noise"]).diagonal()
    )
    lower = np.tril(new_root @ new_root.T)
    covariance = (lower + np.tril(lower, -1).T) * (
        1 + np.eye(len(mean)) * structure.rounding_margin
    )
    return new_root, [mean, covariance, weights, -(normalizer + squares + log_spread) / 2]
