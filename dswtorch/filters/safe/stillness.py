"""Finds a stream that is stuck on a poster or a fan: it stands still while another walks on.

No likelihood can tell, since what stands still is the easiest thing to predict. A stillness that
another stream has shared for a while is the target's own: the stream that leaves it alone drifts.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dswtorch.filters.safe.sensing import Model

_GAIN = 0.3
_MISSES = 2.5  # in a row, after which the level starts anew
_SHARED = 4.0  # ticks of agreement that vouch for a stillness
_DESERTED = 1.0  # ticks, in which a slower stream may still follow a real move
# In deviations of the streams' own jitter:
_NEAR, _MOVED, _AGREE, _DISAGREE, _WALKED = 4.0, 2.0, 2.0, 3.0, 3.5


class Stillness(NamedTuple):
    """Of the K streams that measure the D positions themselves."""

    level: Tensor  # (B, K, D): a running mean that ignores outliers
    misses: Tensor  # (B, K)
    settled: Tensor  # (B, K): the recent share of rows near the level
    anchor: Tensor  # (B, K, D): where it has stood since it last moved
    walked: Tensor  # (B, K, K, D): how far each other level has crept meanwhile, without its jumps
    shared: Tensor  # (B, K): the ticks for which another has agreed meanwhile
    stuck: Tensor  # (B, K)
    deserted: Tensor  # (B, K): the ticks for which it has been away from a vouched stillness

    @property
    def faulty(self) -> Tensor:
        """(B, K), 0 or 1."""
        return self.stuck.where(self.deserted < _DESERTED, 1)


def start(like: Tensor, streams: int, dims: int) -> Stillness:
    """For as many sequences as `like` (B,) has."""
    one, place = like.new_zeros(len(like), streams), like.new_zeros(len(like), streams, dims)
    walked = like.new_zeros(len(like), streams, streams, dims)
    return Stillness(place, one + _MISSES, one, place, walked, one, one, one)


def follow(
    model: Model, old: Stillness, measured: Tensor, jitter: Tensor, span: Tensor, fresh: Tensor
) -> Stillness:
    """After `measured` (B, K, D). The rest is (B, K); a `span` of 0 means no report."""

    def length(difference: Tensor) -> Tensor:
        return model.wrapped(difference).square().sum(-1).sqrt()

    heard = span > 0
    near = heard & (length(measured - old.level) < _NEAR * jitter) & (old.misses < _MISSES)
    misses = (old.misses + heard).where(~near, 0)
    anew = misses > _MISSES
    creep = (_GAIN * model.wrapped(measured - old.level)).where(near[..., None], 0)
    level = measured.where((anew & heard)[..., None], old.level + creep)
    settled = (old.settled + _GAIN * (near.to(span.dtype) - old.settled) * heard).where(~anew, 0)
    steady = settled > 0.6

    stays = ~steady | (length(level - old.anchor) < _MOVED * jitter)
    anchor = old.anchor + (0.03 * model.wrapped(level - old.anchor)).where(steady[..., None], 0)
    walked = old.walked + creep.where(steady[..., None], 0)[:, None]
    others = torch.eye(level.shape[1], device=level.device) == 0
    present = steady & (fresh > 0.3)
    both = others & present[..., None] & present[:, None]
    room, apart = jitter[..., None] + jitter[:, None], length(level[:, :, None] - level[:, None])
    agreed = (both & (apart < _AGREE * room)).sum(-1) > 0
    opposed = both & (apart > _DISAGREE * room)
    left = (opposed & (walked.square().sum(-1).sqrt() > _WALKED * room)).sum(-1) > 0
    left, vouched = left & ~agreed, (old.shared > _SHARED) & stays
    deserts = (opposed & (vouched & (misses == 0))[:, None]).sum(-1) > 0
    witnessed = (others & (vouched & (fresh > 1e-3))[:, None]).sum(-1) > 0
    # Passing a stuck stream now and then does not add up.
    shared = (old.shared + span * agreed).where(~left | vouched, 0)
    stuck = ((old.stuck > 0) | left) & (shared <= _SHARED) & stays
    return Stillness(
        level=model.wrapped(level),
        misses=misses.where(~(anew & heard), 0),
        settled=settled,
        anchor=anchor.where(stays[..., None], level),
        walked=walked.where(stays[..., None, None], 0),
        shared=shared.where(stays, 0),
        stuck=stuck.to(span.dtype),
        deserted=(old.deserted + span * deserts).where(witnessed & ~agreed, 0),
    )
