"""The joint probabilistic data association filter with dynamic stream weights."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from dswtorch.errors import InputError
from dswtorch.filters import steps
from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.steps import Belief
from dswtorch.models.motion import Motion
from dswtorch.models.noise import cholesky
from dswtorch.multitarget.association import association_probabilities
from dswtorch.multitarget.streams import SMALL, Pairing, Scans, Stream, pair

# A stream, its scans and pairing, and the tracks' activity in it (B, K), to weights (B, P, K).
Weigher = Callable[[Stream, Scans, Pairing, Tensor], Tensor]

_LEAST_CLUTTER = -40.0  # the logarithm of a density below which odds must be kept as logarithms


class Step(NamedTuple):
    """K tracks after one step of M streams."""

    belief: Belief  # (B, K)
    activity: Tensor  # (B, K, M): the probability of speaking, or of being in sight
    weights: Tensor  # (B, K, M): the mean over the scans, 0 where a stream does not watch
    associations: list[Tensor]  # (B, P, K, J) a stream


class Tracks(NamedTuple):
    """K tracks after each of T steps."""

    mean: Tensor  # (B, T, K, Dx)
    covariance: Tensor  # (B, T, K, Dx, Dx)
    activity: Tensor  # (B, T, K, M)
    weights: Tensor  # (B, T, K, M)


class DSWJPDAF(nn.Module):
    """A batched, differentiable JPDAF in which every track weighs every stream for itself.

    A track with weight λ sees the stream with noise R/λ, in the association as in the update. With
    all weights 1 it is the JPDAF; with one track, the PDAF; with no clutter either, the DSW-EKF.
    More than one of `iterations` linearises the sensors again at each new estimate.
    """

    def __init__(self, motion: Motion, streams: Mapping[str, Stream], iterations: int = 1) -> None:
        super().__init__()
        if not streams or iterations < 1:
            raise InputError("a JPDAF needs at least one stream and one iteration")
        self.motion, self.iterations, self.names = motion, iterations, tuple(streams)
        self.streams = cast(Sequence[Stream], nn.ModuleList(streams.values()))

    def forward(
        self,
        scans: Mapping[str, Scans],
        weights: Tensor | Weigher | None,
        prior: Gaussian,
        dt: float,
        activity: Tensor | None = None,
    ) -> Tracks:
        """Follow the K tracks of `prior` (B, K) through `scans` (B, T), with no birth or end.

        `weights` are (B, T, K, M), a function such as a reliability network, or None for 1.
        `activity` (B, K, M) is that before the first step, 1 by default.
        """
        self._check(scans, weights, prior)
        if activity is None:
            activity = prior.mean.new_ones(*prior.mean.shape[:2], len(self.names))
        if not callable(weights) and self._fits_arrays(scans, weights, prior, activity):
            from dswtorch.multitarget.unrecorded import follow  # loads numba

            streams = [
                (one, scans[name]) for name, one in zip(self.names, self.streams, strict=True)
            ]
            return Tracks(
                *follow(self.motion, streams, weights, prior, dt, activity, self.iterations)
            )
        belief, history = Belief.of(prior), []
        for time in range(scans[self.names[0]].values.shape[1]):
            now = [scans[name].at(time) for name in self.names]
            given = weights[:, time] if isinstance(weights, Tensor) else weights
            belief, activity, used, _ = self.step(belief, activity, now, given, dt)
            history.append((*belief, activity, used))
        mean, root, activity, used = (torch.stack(part, 1) for part in zip(*history, strict=True))
        return Tracks(*Belief(mean, root).gaussian(), activity, used)

    def step(
        self,
        belief: Belief,
        activity: Tensor,
        scans: Sequence[Scans],
        weights: Tensor | Weigher | None,
        dt: float,
    ) -> Step:
        """Predict, weigh, associate and update. Here `weights` and `activity` are (B, K, M)."""
        predicted = steps.predict(belief, self.motion, belief.mean.new_tensor(dt))
        streams = list(zip(self.streams, scans, strict=True))
        found = []
        for index, (stream, scan) in enumerate(streams):
            pairing = pair(stream, scan, predicted)
            active = stream.expected_activity(activity[..., index], dt)
            if isinstance(weights, Tensor):
                weight = weights[:, None, :, index] * pairing.watched
            elif weights is None:
                weight = pairing.watched.to(active)
            else:
                weight = weights(stream, scan, pairing, active) * pairing.watched
            found.append((pairing, weight, *associate(stream, pairing, weight, active)))
        pairings, used, associations, activities = map(list, zip(*found, strict=True))

        belief = combined_update(predicted, pairings, used, associations)
        for _ in range(self.iterations - 1):
            pairings = [pair(stream, scan, predicted, belief.mean) for stream, scan in streams]
            belief = combined_update(predicted, pairings, used, associations)
        means = [
            w.sum(1) / p.watched.sum(1).clamp_min(1) for w, p in zip(used, pairings, strict=True)
        ]
        return Step(belief, torch.stack(activities, -1), torch.stack(means, -1), associations)

    def _fits_arrays(
        self, scans: Mapping[str, Scans], weights: Tensor | None, prior: Gaussian, activity: Tensor
    ) -> bool:
        """Whether all is plain numbers on the CPU, which no gradient or transform has to follow."""
        if (
            torch.compiler.is_compiling()
            or min(s.log_clutter for s in self.streams) < _LEAST_CLUTTER
        ):
            return False
        if any(stream.sensor.noise.is_singular for stream in self.streams):
            return False
        given = [part for one in scans.values() for part in one]
        try:
            for tensor in (*prior, weights, activity, *given, *self.parameters(), *self.buffers()):
                if tensor is not None:
                    tensor.numpy()
        except (RuntimeError, TypeError):
            return False
        return all(one.values.dtype == prior.mean.dtype for one in scans.values())

    def _check(
        self, scans: Mapping[str, Scans], weights: Tensor | Weigher | None, prior: Gaussian
    ) -> None:
        if set(scans) != set(self.names):
            raise InputError(f"expected scans of {list(self.names)}, not of {list(scans)}")
        if prior.mean.ndim != 3 or prior.mean.shape[-1] != self.motion.size:
            shape = tuple(prior.mean.shape)
            raise InputError(f"the prior's mean must be (B, K, {self.motion.size}), not {shape}")
        size = (len(prior.mean), *scans[self.names[0]].values.shape[1:2])
        for name, stream in zip(self.names, self.streams, strict=True):
            shape = tuple(scans[name].values.shape)
            if (
                len(shape) != 5
                or shape[:2] != size
                or shape[-1] != stream.sensor.size
                or 0 in shape
            ):
                raise InputError(
                    f"stream {name!r}: values must be (B, T, P, J, {stream.sensor.size}) with "
                    f"(B, T) = {size} and no size 0, not {shape}"
                )
        if isinstance(weights, Tensor):
            shape = (*size, prior.mean.shape[1], len(self.names))
            if weights.shape != shape or not (weights.isfinite() & (weights >= 0)).all():
                raise InputError(
                    f"weights must be finite, not negative, and (B, T, K, M) = {shape}"
                )


def associate(
    stream: Stream, pairing: Pairing, weight: Tensor, active: Tensor
) -> tuple[Tensor, Tensor]:
    """The association probabilities (B, P, K, J), and the activity (B, K) that they leave.

    The scans of a step share one activity. So with several, each is associated a second time, with
    what the others have said of it: a silent speaker does not take the odd stray peak.
    """
    squares, log_volume = pairing.misfit(weight)
    log_weight = stream.sensor.size * weight.clamp_min(steps.TINY).log()
    log_scale = (log_weight - log_volume - pairing.log_normalizer) / 2 - stream.log_clutter
    # A low weight must not widen the gate, or a track takes a new voice for its own, badly heard.
    gated = pairing.possible & (pairing.misfit(weight.clamp_min(1))[0] <= stream.gate)
    log_ratio = (log_scale[..., None] - squares / 2).where(gated, -torch.inf)

    prior = active.logit(SMALL)[:, None]
    others = torch.zeros_like(weight)
    for _ in range(min(weight.shape[1], 2)):
        activity = (prior + others).sigmoid().clamp(SMALL, 1 - SMALL)
        detected = activity * stream.detection
        association = association_probabilities(log_ratio + detected.logit()[..., None])
        hit = association.sum(-1).clamp_max(1 - SMALL)
        ratio = 1 - stream.detection + (1 - detected) / activity * hit / (1 - hit)
        evidence = ratio.clamp_min(SMALL).log().where(pairing.watched, 0)
        others = evidence.sum(1, keepdim=True) - evidence
    if stream.onset + stream.offset == 0:
        return association, active
    return association, (prior[:, 0] + evidence.sum(1)).sigmoid()


def combined_update(
    predicted: Belief,
    pairings: Sequence[Pairing],
    weights: Sequence[Tensor],
    associations: Sequence[Tensor],
) -> Belief:
    """Absorb all scans at once. For a single scan this is exactly the PDAF's update.

    With β₀ the probability of a miss, ν = Σ βⱼ νⱼ and W = λ (R + β₀ λ H P Hᵀ)⁻¹, summed over scans:

        C = (P⁻¹ + Σ (1 − β₀) Hᵀ W H)⁻¹        x⁺ = x + C Σ Hᵀ W ν
        P⁺ = C + C (Σ Hᵀ W (Σ βⱼ νⱼ νⱼᵀ − ν νᵀ) W H) C

    Nothing is divided by λ or by 1 − β₀. The sums are taken in the axes of P's root.
    """
    identity = torch.eye(predicted.mean.shape[-1]).to(predicted.mean)
    information, pull, scatter = identity, identity.new_zeros(()), identity.new_zeros(())
    for pairing, weight, association in zip(pairings, weights, associations, strict=True):
        hit = association.sum(-1).clamp_max(1)
        gain = weight[..., None, None] * pairing.inverse(weight * (1 - hit))[0] @ pairing.slope
        pulls = pairing.residual @ gain
        mean = (association[..., None] * pulls).sum(-2, keepdim=True)
        # About the mean, with the miss as one more case, so that rounding cannot make it negative.
        apart = torch.cat([pulls - mean, mean], -2)
        shares = torch.cat([association, 1 - hit[..., None]], -1)
        information = information + (hit[..., None, None] * pairing.slope.mT @ gain).sum(1)
        pull = pull + mean.sum(1)
        scatter = scatter + (apart.mT @ (shares[..., None] * apart)).sum(1)
    narrowed = predicted.root @ torch.linalg.inv_ex(information)[0]
    shift = (narrowed * pull).sum(-1)
    return Belief(predicted.mean + shift, narrowed @ cholesky(information + scatter))
