"""A member's three hypotheses: the leader, a rival, and a newcomer.

A newcomer is born wherever a measurement fits none of them. Each stream votes for those that
explain it, and a challenger with enough votes takes the lead. The deposed stays as the rival.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from dswtorch.filters.safe.watch import Rhythm
from dswtorch.filters.steps import Belief

COUNT = 3
CONFIRMED = 2.3  # rows explained: three, each with a little doubt
ESTABLISHED = 4.3  # a rival that has so many is no chance of three wild rows

_RECENT = 0.36  # the newest row's part in the recent share
_LASTING = 8.0  # ticks
_LEAD = 0.22  # the vote by which a challenger must win
_SENIORITY = 0.35  # how much a stream's past adds to its vote, or takes from it
_CLEARLY = 3e-3  # hypotheses that have merged are tied, and rounding must not choose between them


class Hypotheses(NamedTuple):
    belief: Belief  # (B, H)
    hits: Tensor  # (B, H): the rows explained; 0 for an empty place
    worth: Tensor  # (B, H): how much it has explained that the leader could not
    recent: Tensor  # (B, H, M): the share of each stream's last rows that it explains
    lasting: Tensor  # (B, H, M): the same over a longer time
    deposed: Tensor  # (B, H): ticks since it led
    name: Tensor  # (B, H): a number that stays with it


Tree = TypeVar("Tree", Belief, Hypotheses)


class Doubt(NamedTuple):
    mean: Tensor  # (B, Dx) of the strongest challenger
    chance: Tensor  # (B,) that it is right


def empty(prior: Belief, sequences: int, streams: int) -> Hypotheses:
    each = (sequences, COUNT)
    one, many = prior.mean.new_zeros(each), prior.mean.new_zeros(*each, streams)
    belief = Belief(prior.mean.expand(*each, -1), prior.root.expand(*each, -1, -1))
    return Hypotheses(belief, one, one, many, many, one, one)


def credited(old: Hypotheses, belief: Belief, explained: Tensor, rhythm: Rhythm) -> Hypotheses:
    """`old` at its new `belief`, having `explained` (B, H, M) this share of each stream's rows."""
    span, gap, ticks = rhythm.span[:, None], rhythm.gap[:, None], rhythm.ticks[:, None]
    recent, lasting = old.recent * (-0.7 * gap).exp(), old.lasting * (-gap / _LASTING).exp()
    alone = (span * explained * (1 - explained[:, :1])).sum(-1)
    return Hypotheses(
        _choose(old.hits > 0, belief, old.belief),
        hits=(old.hits + explained.amax(-1)).clamp_max(100),
        worth=(old.worth + alone) * (-ticks / _LASTING).exp(),
        recent=recent + (_RECENT * (explained - recent)).where(span > 0, 0),
        lasting=lasting + (1 - (-span / _LASTING).exp()) * (explained - lasting),
        deposed=old.deposed + ticks,
        name=old.name,
    )


def claims(hypotheses: Hypotheses) -> Tensor:
    """(B, M): how far each stream is the rival's alone, even where its path crosses the leader's.

    That takes a leader with a stream of its own. Otherwise the two may have become one.
    """
    ahead = 2 * (hypotheses.lasting[:, 1] - hypotheses.lasting[:, 0])
    return ahead.clamp(0.0, 1.0) * (-2 * ahead.amin(-1, keepdim=True)).clamp(0.0, 1.0)


def newborn(seed: Belief, orphaned: Tensor, name: Tensor) -> Hypotheses:
    """(B,) at `seed`, which stands for the share `orphaned` (B, M) of each stream's rows."""
    zero = torch.zeros_like(name)
    return Hypotheses(seed, zero + 1, zero, _RECENT * orphaned, 0 * orphaned, zero + 1e3, name)


def elect(
    hypotheses: Hypotheses, infant: Hypotheses, due: Tensor, clutter: Tensor, rhythm: Rhythm
) -> tuple[Hypotheses, Doubt]:
    """The hypotheses in their new order, with the `infant` where one is `due` (B,).

    `clutter` (B, M) is each stream's share of outliers.
    """
    say = rhythm.fresh * rhythm.alive
    leader, rival, newcomer = (
        pytree.tree_map(lambda part, at=place: part[:, at], hypotheses) for place in range(COUNT)
    )
    # The more outliers there are, the more of them agree by chance.
    by_chance = 2 * (clutter * say).sum(-1) / say.sum(-1).clamp_min(1e-6)
    needed = (leader.hits + 0.2).minimum(CONFIRMED + by_chance)
    lead = _LEAD * (leader.hits / 10).clamp_max(1)
    for_rival, for_newcomer = _votes(hypotheses, say).unbind(1)
    rival_wins = (for_rival > lead) & (rival.hits > needed)
    newcomer_wins = (for_newcomer > lead) & (newcomer.hits > needed)
    overthrown = rival_wins | newcomer_wins
    other = _choose(
        overthrown, leader, _choose(for_rival + _CLEARLY > for_newcomer, rival, newcomer)
    )

    worthier = newcomer.worth > rival.worth + _CLEARLY
    promoted = newcomer_wins | (worthier & (newcomer.hits > needed))
    rival, newcomer = _swap(promoted & ~rival_wins, rival, newcomer)
    leader = leader._replace(worth=leader.lasting.amax(-1) * _LASTING, deposed=0 * lead)
    leader, rival = _swap(overthrown, leader, rival)
    heard = (say * other.recent * (1 - leader.recent)).amax(-1)
    chance = (2 * for_rival.maximum(for_newcomer).clamp_max(0) - 0.5).sigmoid() * heard

    # A newcomer that is on its way is not lost to one outlier.
    rising = (newcomer.hits > 1.5) & ((newcomer.recent - leader.recent).amax(-1) > _CLEARLY)
    rising = rising & ((newcomer.recent * infant.recent).amax(-1) > 0.3 * _RECENT)
    first = due & (leader.hits == 0)
    leader = _choose(first, infant, leader)
    newcomer = _choose(due & ~first & ~rising, infant, newcomer)
    together = pytree.tree_map(lambda *parts: torch.stack(parts, 1), leader, rival, newcomer)
    return together, Doubt(other.belief.mean, chance.where(other.hits > 1.5, 0))


def _votes(hypotheses: Hypotheses, say: Tensor) -> Tensor:
    """(B, H − 1): by how much the streams prefer each challenger to the leader.

    Changing places changes the sign, so two hypotheses never depose each other in turn.
    """
    recent, lasting = hypotheses.recent, hypotheses.lasting
    # A stream that has of late fitted nothing stays with what it used to fit.
    adrift = (1 - recent.sum(1, keepdim=True)).clamp_min(0)
    backing = recent + adrift * lasting / (lasting.sum(1, keepdim=True) + 0.07)
    senior = (4 * lasting).clamp_max(1)
    now, past = backing[:, 1:] - backing[:, :1], senior[:, 1:] - senior[:, :1]
    return (say[:, None] * (now + _SENIORITY * now.abs() * past)).sum(-1)


def _choose(where: Tensor, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` spans the leading axes of every tensor."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        return first.where(where.view(*where.shape, *[1] * (first.ndim - where.ndim)), second)

    return pytree.tree_map(pick, chosen, otherwise)


def _swap(where: Tensor, first: Hypotheses, second: Hypotheses) -> tuple[Hypotheses, Hypotheses]:
    return _choose(where, second, first), _choose(where, first, second)
