"""Exact inference in the factorial hidden Markov model over a location and M visibilities.

A belief is (B, S, L): S = 2ᴹ structures by L locations. The transition is applied one factor
at a time, so a step costs S·L·(L + 2M) and not (S·L)². Evidence meets the belief as logarithms
and the belief is normalised at each step, so no length and no sharpness underflows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dswtorch.errors import InputError

MAX_STREAMS = 10


class Evidence(NamedTuple):
    """Log-likelihoods of each stream's observations, all zero where one is missing."""

    source: Tensor  # (B, T, M, L) if the stream observes the source at each location
    background: Tensor  # (B, T, M) if it does not
    persistence: Tensor  # (B, T, M) added to that if it did not at the step before either
    valid: Tensor  # (B, T) false on the padding after a short sequence


class Posterior(NamedTuple):
    location: Tensor  # (B, T, L)
    observed_at: Tensor  # (B, T, M, L) the source is there and the stream observes it
    log_likelihood: Tensor  # (B,)

    @property
    def observing(self) -> Tensor:
        """(B, T, M) the probability that each stream observes the source."""
        return self.observed_at.sum(-1).clamp(0, 1)


class Transitions(NamedTuple):
    """Expected numbers of transitions, from the row's state to the column's."""

    moves: Tensor  # (L, L) over the whole batch
    switches: Tensor  # (B, T, M, 2, 2) into step t; state 1 observes the source


def structures(streams: int) -> Tensor:
    """(2ᴹ, M) every choice of streams that observe the source, counting up in binary."""
    if not 1 <= streams <= MAX_STREAMS:
        raise InputError(f"structure inference takes 1 to {MAX_STREAMS} streams, not {streams}")
    return (torch.arange(2**streams)[:, None] >> torch.arange(streams - 1, -1, -1)) & 1 == 1


def filtered(evidence: Evidence, motion: Tensor, switching: Tensor) -> Posterior:
    """p(state at t | observations up to t), from a uniform belief before the first step.

    motion: (L, L) and switching: (M, 2, 2), each row the distribution of the next state.
    """
    return _marginals(*_forward(evidence, motion, _switch_factors(evidence, switching)))


def smoothed(
    evidence: Evidence, motion: Tensor, switching: Tensor
) -> tuple[Posterior, Transitions]:
    """p(state at t | all observations), and the transition counts that EM needs.

    γₜ = αₜ · Σ p(next | state) γₜ₊₁(next) / p(next | observations up to t), over next states.
    """
    factors = _switch_factors(evidence, switching)
    beliefs, log_likelihood = _forward(evidence, motion, factors)
    batch, steps, streams, cells = evidence.source.shape
    moves, switches = torch.zeros_like(motion), torch.zeros_like(factors)
    tiny = torch.finfo(beliefs.dtype).tiny ** 0.5
    for t in reversed(range(steps)):
        stages = [beliefs[t - 1] if t else _uniform(beliefs[0])]
        for m in range(streams):
            stages.append(_switch(stages[-1], factors[:, t, m], m))
        ratio = beliefs[t] / (stages[-1] @ motion).clamp_min(tiny)
        counted = stages[-1] * evidence.valid[:, t, None, None]
        moves.addmm_(counted.view(-1, cells).T, ratio.view(-1, cells))
        ratio = ratio @ motion.T
        for m in reversed(range(streams)):
            before, after = stages[m].view(batch, 2**m, 2, -1), ratio.view(batch, 2**m, 2, -1)
            switches[:, t, m] = (before @ after.mT).sum(1)
            ratio = _switch(ratio, factors[:, t, m].mT, m)
        if t:
            beliefs[t - 1] *= ratio
    switches *= factors * evidence.valid[..., None, None, None]
    return _marginals(beliefs, log_likelihood), Transitions(moves * motion, switches)


def _forward(evidence: Evidence, motion: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
    """The filtered beliefs (T, B, S, L) and the log-likelihoods (B,)."""
    batch, steps, streams, cells = evidence.source.shape
    observes = structures(streams).to(motion)
    log_background = evidence.background @ (1 - observes).T
    beliefs = motion.new_empty(steps, batch, len(observes), cells)
    log_likelihoods = motion.new_empty(steps, batch)
    belief = _uniform(beliefs[0])
    # What is this much less likely than the best state is zero: denormal numbers are slow.
    negligible = math.log(torch.finfo(motion.dtype).tiny) / 4
    for t in range(steps):
        for m in range(streams):
            belief = _switch(belief, factors[:, t, m], m)
        log_joint = (belief @ motion).log_()
        log_joint += observes @ evidence.source[:, t] + log_background[:, t, :, None]
        peak = log_joint.amax((1, 2), keepdim=True)
        log_joint -= peak
        belief = log_joint.clamp_min(negligible).exp_().mul_(log_joint > negligible)
        total = belief.sum((1, 2), keepdim=True)
        beliefs[t] = belief.div_(total)
        log_likelihoods[t] = (peak + total.log()).view(batch)
    return beliefs, log_likelihoods.sum(0)


def _switch_factors(evidence: Evidence, switching: Tensor) -> Tensor:
    """(B, T, M, 2, 2) the switching probabilities, with the evidence that depends on both ends."""
    factors = switching.expand(*evidence.persistence.shape, 2, 2).clone()
    factors[..., 0, 0] *= evidence.persistence.exp()
    return factors


def _switch(belief: Tensor, factor: Tensor, stream: int) -> Tensor:
    """Apply the factor (B, 2, 2) of one stream to a belief (B, S, L)."""
    return (factor.mT[:, None] @ belief.view(len(belief), 2**stream, 2, -1)).view_as(belief)


def _uniform(like: Tensor) -> Tensor:
    return torch.full_like(like, 1 / like[0].numel())


def _marginals(beliefs: Tensor, log_likelihood: Tensor) -> Posterior:
    observes = structures(beliefs.shape[2].bit_length() - 1).to(beliefs)
    return Posterior(
        beliefs.sum(2).transpose(0, 1), (observes.T @ beliefs).transpose(0, 1), log_likelihood
    )
