"""Later rows settle what was in doubt: which hypothesis was right, and which member."""

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from dswtorch.filters import smoother
from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.safe import steered
from dswtorch.filters.safe.floor import Bank
from dswtorch.filters.safe.member import SCORE_TICKS, History
from dswtorch.filters.safe.sensing import Model, for_each
from dswtorch.filters.safe.summary import Summary, mix, shares_of
from dswtorch.filters.safe.watch import Rhythm
from dswtorch.filters.scan import scan
from dswtorch.filters.steps import Belief

_LOOK_BACK = 1.5  # ticks for which a winner is followed through the time before it led
_TAKEN_OVER = 0.3  # the share of the floor's belief from which the steered filter's path is cut


class _Retrace(nn.Module):
    """Backwards in time, stays with the hypothesis that won for as long as it was in the race."""

    def forward(
        self, carry: tuple[Tensor, Tensor, Tensor], row: tuple[History, Tensor, Tensor]
    ) -> tuple[tuple[Tensor, Tensor, Tensor], tuple[Belief, Tensor, Tensor]]:
        (name, behind, later), (history, span, log_likelihood) = carry, row
        slots = torch.arange(history.name.shape[1], device=name.device)
        same = history.name == name[:, None]
        in_the_race = (history.heard > 0.2) | (history.deposed < _LOOK_BACK / 2)
        kept = same & ((slots == 0) | (in_the_race & (behind < _LOOK_BACK)[:, None]))
        goes_on = kept.sum(1) > 0
        chosen = kept.where(goes_on[:, None], slots == 0).to(name.dtype)
        mean, root = history.belief
        belief = Belief((chosen[..., None] * mean).sum(1), (chosen[..., None, None] * root).sum(1))
        keep = (-span[:, None] / span.new_tensor(SCORE_TICKS)).exp()
        carry = (
            (chosen * history.name).sum(1),
            (behind + span) * (1 - chosen[:, 0]),
            (later + log_likelihood[:, None]) * keep,
        )
        return carry, (belief, goes_on.to(name.dtype), later)


def smooth_path(
    model: Model,
    belief: Belief,
    joined: Tensor,
    dt: Tensor,
    control: Tensor | None,
    process_scale: Tensor,
    added_root: Tensor | None = None,
) -> Gaussian:
    """The smoother on `belief` (B, T), cut before each step that is not `joined` (B, T)."""
    turns = model.wrapped(belief.mean.double().diff(dim=1))
    unwrapped = torch.cat([belief.mean[:, :1].double(), turns], 1).cumsum(1)
    filtered = Belief(unwrapped, belief.root.double()).gaussian()
    inputs = dt, control, process_scale, "auto", added_root
    inputs = pytree.tree_map_only(Tensor, Tensor.double, inputs)
    mean, covariance = smoother.smooth(filtered, model.motion, joined, *inputs)
    return Gaussian(model.wrapped(mean).to(dt), covariance.to(dt))


def smooth_steered(model: Model, row: steered.Row, result: steered.Result) -> Gaussian:
    """What it adopts of the floor counts as process noise, or the way back would blow that up."""
    adopted = result.adopted.clamp(0.0, _TAKEN_OVER)[..., None, None]
    away = model.wrapped(result.belief.mean - row.floor.mean)[..., None]
    added = adopted.sqrt() * torch.cat([row.floor.root, away / (1 - adopted).sqrt()], -1)
    joined = result.adopted < _TAKEN_OVER
    return smooth_path(model, result.belief, joined, row.dt, row.control, row.process_scale, added)


def smooth_bank(
    model: Model, bank: Bank, found: Summary, rhythm: Rhythm, dt: Tensor, backend: str
) -> Gaussian:
    """The floor's belief (B, T) given all rows, from a recorded `bank`."""
    reports = bank.reports
    count = len(reports.mean) // len(dt)
    rows = reports.history, for_each(rhythm.span.amax(-1), count), reports.log_likelihood
    start = torch.full_like(reports.hits[:, 0], -1), torch.zeros_like(reports.hits[:, 0])
    backwards = scan(
        _Retrace(),
        (*start, torch.zeros_like(reports.scores[:, 0])),
        pytree.tree_map(lambda part: part.flip(1), rows),
        backend,
    )[1]
    belief, goes_on, later = pytree.tree_map(lambda part: part.flip(1), backwards)
    joined = goes_on.roll(1, 1) > 0
    paths = smooth_path(
        model, belief, joined, for_each(dt, count), bank.control, reports.log_agility.exp()
    )
    mean, covariance, scores = (
        part.unflatten(0, (-1, count)).transpose(1, 2) for part in (*paths, reports.scores + later)
    )
    mean, covariance = mix(model, mean, covariance, shares_of(scores / 2))
    return Gaussian(mean, 1.5 * covariance + found.standing.diag_embed())
