"""A set's last few members, for a fix where they report one at a time."""

import torch
from torch import Tensor

from dswtorch.filters.safe.sensing import Observed, bare
from dswtorch.filters.scan import scan

_KEPT = 5


def start(stream: Observed) -> Tensor:
    """(B, kept, C + G + 1): each member's last row and its age, the latest first."""
    measured, geometry = bare(stream.measured), bare(stream.geometry)
    width = measured.shape[-1] + geometry.shape[-1] + 1
    return measured.new_full((len(measured), _KEPT, width), torch.nan)


def with_earlier(
    stream: Observed, kept: Tensor, dt: Tensor, wanted: Tensor, seconds: float, backend: str
) -> tuple[Observed, Tensor]:
    """`stream` and, where `wanted` (B, T), the other members' rows of the last `seconds`."""
    size = bare(stream.measured).shape[-1]
    rows = torch.cat([bare(stream.measured), bare(stream.geometry)], -1)
    # One row a step, chosen by its value so that the rows' order does not matter.
    least = rows[..., 0].where(stream.present, torch.inf).argmin(2)
    row = rows.take_along_dim(least[..., None, None], 2)[:, :, 0]
    kept, earlier = scan(_Remember(size), kept, (row, dt), backend)
    useful = (earlier[..., -1:] <= seconds) & wanted[..., None, None]
    rows = torch.cat([rows, earlier[..., :-1].where(useful, torch.nan)], 2)
    quality = bare(stream.quality)
    unknown = quality.new_full((*quality.shape[:2], _KEPT - 1, quality.shape[3]), torch.nan)
    quality = torch.cat([quality, unknown], 2)
    return Observed(*map(stream.like, (rows[..., :size], rows[..., size:], quality))), kept


class _Remember(torch.nn.Module):
    """A step of `scan`. A member is known by its geometry, which follows `size` numbers."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, kept: Tensor, step: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        row, dt = step[0][:, None], step[1][:, None, None]
        kept = torch.cat([kept[..., :-1], kept[..., -1:] + dt], -1)
        other = (kept[..., self.size : -1] != row[..., self.size :]).sum(-1, keepdim=True) > 0
        before_it = (~other).to(dt.dtype).cumsum(1)[:, :-1] == 0
        others = kept[:, :-1].where(before_it, kept[:, 1:])
        after = torch.cat([torch.cat([row, 0 * dt], -1), others], 1)
        return after.where(row.isnan().sum(-1, keepdim=True) == 0, kept), others
