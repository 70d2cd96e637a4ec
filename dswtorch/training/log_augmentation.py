"""Random changes to windows of logs: to their sets, and to their control."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dswtorch.data.batch import Batch, Layout, Reading
from dswtorch.data.logs.sky import UP

_STRENGTHS = ("cn0", "snr_db", "rssi")  # reliability columns in decibels


@dataclass(frozen=True)
class LogAugmentation:
    """conf/train.yaml explains each."""

    drop_control: float
    drop_members: float
    reflections: float
    detour: float
    gain_db: float
    strays: float = 0.0


def augment_log(
    batch: Batch, layout: Layout, chances: LogAugmentation, generator: torch.Generator
) -> Batch:
    def uniform(*shape: int) -> Tensor:
        return torch.rand(len(batch.dt), 1, *shape, generator=generator, dtype=batch.dt.dtype)

    driving = [name.partition(".")[2] not in UP for name in layout.control]
    lost = (uniform(1) < chances.drop_control) & torch.tensor(driving, dtype=torch.bool)
    batch = batch._replace(control=batch.control.masked_fill(lost, torch.nan))
    if chances.strays:
        batch = _with_strays(batch, layout, chances, uniform)
    if not layout.sets:
        return batch

    batch = batch._replace(sets=batch.sets.clone())
    readings = layout.readings(batch)
    for stream in layout.sets:
        names = [name.partition(".")[2] for name in layout.columns_of(stream)]
        stop = layout.set_columns.index(stream)
        rows = batch.sets[..., stop - len(names) : stop]
        kept, phase, pace, length = _for_each_member(readings[stream], uniform(1, 4))
        # Each member is reflected in spells of its own, and in some windows most are at once.
        steps = torch.arange(rows.shape[1])[:, None]
        spell = (steps * (0.02 + 0.15 * pace) + math.tau * phase).sin()
        reflected = (spell > 1 - 1.5 * uniform(1)) & (uniform(1) < chances.reflections)
        rows[..., 0] += reflected * chances.detour * (0.1 + 0.9 * length.square())
        for index in (index for index, name in enumerate(names) if name in _STRENGTHS):
            rows[..., index] += chances.gain_db * (2 * uniform(1) - 1) - reflected * (2 + 10 * pace)
        rows[(kept < 0.5 * uniform(1)) & (uniform(1) < chances.drop_members)] = torch.nan
    return batch


def _with_strays(
    batch: Batch, layout: Layout, chances: LogAugmentation, uniform: Callable[..., Tensor]
) -> Batch:
    """Streams that measure the position leave it for up to a tenth of the window, not at first."""
    through, measured = torch.linspace(0, 1, batch.dt.shape[1])[:, None], batch.measured.clone()
    for stream, values in layout.by_stream(measured, layout.measurement).items():
        if layout.measurement[stream] == layout.target:
            apart = (through - 0.3 - 0.7 * uniform(1)).abs() / (0.05 * uniform(1) + 1e-6)
            spell = (3 - 3 * apart).clamp(0, 1) * (uniform(1) < chances.strays)
            values += spell * chances.detour * (2 * uniform(values.shape[-1]) - 1)
    return batch._replace(measured=measured)


def _for_each_member(reading: Reading, seeds: Tensor) -> tuple[Tensor, ...]:
    """K uniform numbers (B, T, J) from `seeds` (B, 1, 1, K), the same wherever a member returns."""
    slots = torch.arange(reading.identity.shape[-1]).expand_as(reading.identity)
    identity = reading.identity.double().where(~reading.identity.isnan(), slots)
    # Numbered in the order of their first rows, so that no draw depends on a name.
    _, member = identity.unique(return_inverse=True)
    places = torch.arange(member.numel())
    first = places.new_zeros(int(member.max()) + 1)
    first = first.scatter_reduce(0, member.flatten(), places, "amin", include_self=False)
    number = first[member, None].double() + 1
    return ((number * (1 + seeds)).sin() * 43758).remainder(1).to(seeds).unbind(-1)
