"""Finding where to start from the first measurements, with no truth."""

from collections.abc import Mapping

import torch
from torch import Tensor

from dswtorch.filters import steps
from dswtorch.filters.dswekf import DSWEKF

_GUESSES = 48
_REFINEMENTS = 15


def locate(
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
