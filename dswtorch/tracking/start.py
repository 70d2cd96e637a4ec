"""Where a plain filter starts: at the first row with measurements enough, with no truth."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from dswtorch.data.batch import Batch, Layout
from dswtorch.filters import steps
from dswtorch.filters.dswekf import DSWEKF
from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.inputs import has_values

_GUESSES = 48
_REFINEMENTS = 15


Streams = dict[str, Tensor]


def observations_of(ekf: DSWEKF, layout: Layout, batch: Batch) -> tuple[Streams, Streams]:
    """The observations and the geometry, as `ekf` takes them."""
    measured = layout.by_stream(batch.measured, layout.measurement)
    observations = {name: sensor.encode(measured[name]) for name, sensor in ekf.sensors.items()}
    return observations, layout.by_stream(batch.geometry, layout.geometry)


def filter_arguments(
    ekf: DSWEKF, layout: Layout, batch: Batch, usual: Tensor, before: Gaussian, under_way: Tensor
) -> tuple[dict[str, Any], Tensor | None]:
    """`observations`, `geometry`, `dt` and `prior`; and (B, T), from when there is a start.

    A sequence that is `under_way` (B,) goes on from `before`, and if all are, the second result is
    None. The others start near the `usual` state (Dx,).
    """
    observations, geometry = observations_of(ekf, layout, batch)
    mean, started = before.mean, None
    if not (has_values(under_way) and under_way.all()):
        started, start = _find_start(ekf, layout, batch, (observations, geometry), usual)
        mean = start.where((started[:, -1] & ~under_way)[:, None], mean)
        started = started | under_way[:, None]
        observations = {n: y.where(started[..., None], torch.nan) for n, y in observations.items()}
    streams = {"observations": observations, "geometry": geometry}
    return streams | {"dt": batch.dt, "prior": before._replace(mean=mean)}, started


@torch.no_grad()
def _find_start(
    ekf: DSWEKF, layout: Layout, batch: Batch, streams: tuple[Streams, Streams], usual: Tensor
) -> tuple[Tensor, Tensor]:
    """(B, T): whether a step so far had measurements enough; and the state (B, Dx) it gives."""
    there = ~batch.measured.isnan()
    dims = len(layout.target)
    if layout.direct:
        whole = there.unflatten(-1, (-1, dims)).all(-1)
        started = whole.any(-1).cumsum(1) > 0
    else:
        # One more number than unknowns settles a mirror image, if the streams have so many.
        ever = min(dims + 1, there.shape[-1])
        started = (there.sum(-1) >= ever).cumsum(1) > 0
    first = (~started).sum(1).clamp_max(started.shape[1] - 1)

    def at_first(values: Tensor) -> Tensor:
        return values.take_along_dim(first[:, None, None], 1)[:, 0]

    if not layout.direct:
        observed, places = pytree.tree_map(at_first, streams)
        return started, _locate(ekf, observed, places, usual)
    # Any of the streams will do, since the prior around it is wide.
    stream = at_first(whole).to(torch.int32).argmax(-1)[:, None, None]
    place = at_first(batch.measured).unflatten(-1, (-1, dims)).take_along_dim(stream, 1)[:, 0]
    return started, torch.cat([place, usual[dims:].expand(len(place), -1)], -1)


def _locate(
    ekf: DSWEKF, observed: Mapping[str, Tensor], geometry: Mapping[str, Tensor], mean: Tensor
) -> Tensor:
    """The state (B, Dx) that best explains one step's `observed` (B, Dy) and `geometry` (B, G).

    It is Gauss-Newton on the positions, from guesses at all distances around `mean` (Dx,):
    ranges from a small group of anchors have a false solution on its far side.
    """
    dims, size = ekf.motion.dims, ekf.motion.size
    count = torch.arange(_GUESSES, dtype=mean.dtype, device=mean.device)[:, None]
    axes = torch.arange(size, dtype=mean.dtype, device=mean.device)
    is_position = axes < dims
    scattered = (count * (axes + 2).sqrt() * 2.4 + axes).sin() * is_position
    state = (mean + scattered * 4 ** (count % 4)).expand(len(next(iter(observed.values()))), -1, -1)

    def innovations(state: Tensor) -> tuple[list[steps.Innovation], Tensor]:
        found, present = [], []
        for name, sensor in ekf.sensors.items():
            y = observed[name][:, None]
            place = geometry[name][:, None].nan_to_num(1.0) if name in geometry else None
            found.append(steps.innovate(sensor, state, y.nan_to_num(), place))
            present.append(~y.isnan().any(-1))
        return found, torch.stack(present, -1).to(state.dtype)

    for _ in range(_REFINEMENTS):  # a prior at each guess keeps the steps from overshooting
        state = steps.update(
            steps.Belief(state, is_position.to(mean).diag() * 3), *innovations(state)
        )[0].mean
    found, present = innovations(state)
    misfit = (torch.stack([one.residual.square().sum(-1) for one in found], -1) * present).sum(-1)
    # Of equally good fits, take the one nearest to the configured mean.
    misfit = misfit + 1e-4 * (state - mean).norm(dim=-1)
    return state.take_along_dim(misfit.nan_to_num(torch.inf).argmin(1)[:, None, None], 1)[:, 0]
