"""Where the measurements alone put the target: the place for a start, or for a rival."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from dswtorch.filters.inputs import has_values
from dswtorch.filters.safe import recent
from dswtorch.filters.safe.sensing import Model, Observed, absorb, bare, for_each, unreflected
from dswtorch.filters.scan import scan
from dswtorch.filters.steps import Belief

_GUESSES = 16
_NEAR_THE_PRIOR = 4  # of them; the others lie around the sensors
_REFINEMENTS = 12
_FITS = 25.0  # squared deviations of the configured noise
_EVERY = 8  # rows. A search is costly, and only a filter that is lost has use for it.


class _Refine(nn.Module):
    """A Gauss-Newton step. Its Cauchy weights narrow as the fit improves, and shed an outlier."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(
        self, carry: tuple[Belief, Tensor], row: tuple[tuple[Observed, ...], Tensor]
    ) -> tuple[tuple[Belief, Tensor], None]:
        streams, mean = row[0], carry[0].mean[:, None]
        # A prior at each guess keeps the step from overshooting.
        belief = Belief(mean, self.model.prior_root.to(mean).expand(len(mean), 1, -1, -1))
        surprises = self.model.confront(streams, belief)
        squares = [surprise.residual.square().sum(-1) for surprise in surprises]
        cost = sum(s.total(x.log1p()) for s, x in zip(streams, squares, strict=True))
        count = sum(s.total(s.present.to(mean.dtype)) for s in streams)
        assert isinstance(cost, Tensor) and isinstance(count, Tensor)
        usual = (cost / count[:, None].clamp_min(1)).exp()[:, None]
        weights = [
            unreflected(sensor, surprise.residual, x / usual) / (1 + x / (2 * usual))
            for sensor, surprise, x in zip(self.model.sensors, surprises, squares, strict=True)
        ]
        after = absorb(belief, streams, surprises, weights)
        return (Belief(after.mean[:, 0], after.root[:, 0]), cost[:, 0]), None


class Fixer(nn.Module):
    """Robust least squares from many guesses, since ranges also have false solutions."""

    def __init__(self, model: Model, backend: str) -> None:
        super().__init__()
        self.model, self.backend, self.refine = model, backend, _Refine(model)
        # A sensor that can `locate` the target by itself spares the guessing.
        able = (m for m, sensor in enumerate(model.sensors) if hasattr(sensor, "locate"))
        self.locator = next(able, None)

    def gather(
        self, streams: tuple[Observed, ...], kept: tuple[Tensor, ...], dt: Tensor, seconds: float
    ) -> tuple[tuple[Observed, ...], tuple[Tensor, ...]]:
        """Where a set reports too few rows for a fix, add those of its last `seconds`."""
        if not kept:
            return streams, kept
        few, memories, after = _numbers(streams) <= self.model.motion.dims, iter(kept), []
        gathered = list(streams)
        for index, stream in enumerate(streams):
            if stream.is_set:
                wanted = few & stream.present.any(-1)
                gathered[index], memory = recent.with_earlier(
                    stream, next(memories), dt, wanted, seconds, self.backend
                )
                after.append(memory)
        return tuple(gathered), tuple(after)

    def nothing_kept(self, streams: tuple[Observed, ...]) -> tuple[Tensor, ...]:
        gathering = self.locator is None
        return tuple(recent.start(stream) for stream in streams if stream.is_set and gathering)

    def forward(self, streams: tuple[Observed, ...], before: Tensor) -> tuple[Belief, Tensor]:
        """A belief (B, T) for some rows of `streams`, NaN for the others; and the new `before`.

        `before` (B,) counts the rows in an unbroken run that had measurements enough.
        """
        sizes = [bare(stream.measured).shape[-1] for stream in streams]
        # One more number than unknowns settles a mirror image, if the streams have so many.
        needed = self.model.motion.dims + 1
        if not any(stream.is_set for stream in streams):
            needed = min(needed, sum(sizes))
        enough = _numbers(streams) >= needed
        count = before[:, None] + enough.to(before.dtype).cumsum(1)
        run = count - count.where(~enough, 0).cummax(1).values if count.shape[1] > 1 else count
        run = run.where(enough, 0)
        due = enough & ((run < _EVERY) | (run == _EVERY * (run / _EVERY).round()))
        # An outlier must not decide the start. But the noise may be far above its setting.
        agreeing = (run < _EVERY) * needed
        if not has_values(due) or due.shape[1] == 1:  # no shape may depend on the data
            found = self._vetted(
                pytree.tree_map(lambda x: x.flatten(0, 1), streams), agreeing.flatten()
            )
            mean, root = (part.unflatten(0, due.shape) for part in found)
            return Belief(mean.where(due[..., None], torch.nan), root), run[:, -1]
        size = self.model.motion.size
        mean = before.new_full((*due.shape, size), torch.nan)
        root = before.new_zeros(*due.shape, size, size)
        if due.any():
            mean[due], root[due] = self._vetted(
                pytree.tree_map(lambda x: x[due], streams), agreeing[due]
            )
        return Belief(mean, root), run[:, -1]

    def _vetted(self, streams: tuple[Observed, ...], needed: Tensor) -> Belief:
        """(N,), with a mean of NaN unless the fit explains `needed` (N,) numbers."""
        mean, root = self._search(streams)
        surprises = self.model.confront(streams, Belief(mean[:, None], root[:, None]))
        explained = sum(
            ((one.residual[:, :, 0].square().mean(-1) < _FITS) & stream.present).sum(1)
            * bare(stream.measured).shape[-1]
            for stream, one in zip(streams, surprises, strict=True)
        )
        return Belief(mean.where((needed <= explained)[:, None], torch.nan), root)

    def _search(self, streams: tuple[Observed, ...]) -> Belief:
        """(N,) from N rows (N, J, ...)."""
        guesses = self._guesses(streams)
        flat, size = guesses.flatten(0, 1), guesses.shape[-1]
        rows = pytree.tree_map(lambda x: for_each(x[:, None], guesses.shape[1]), streams)
        start = Belief(flat, flat.new_zeros(len(flat), size, size)), flat.new_zeros(len(flat))
        (found, cost), _ = scan(
            self.refine, start, (rows, flat.new_zeros(1, _REFINEMENTS)), self.backend
        )
        mean, root = (part.unflatten(0, guesses.shape[:2]) for part in found)
        # Of equally good fits, take the one nearest to the prior, from a guess near the sensors.
        usual = guesses.mean(1, keepdim=True) if _roaming(streams) else self.model.prior_mean
        away = (mean - usual.to(mean)).square().sum(-1).log1p()
        late = torch.arange(guesses.shape[1], device=mean.device) < _NEAR_THE_PRIOR
        cost = cost.view(guesses.shape[:2]) + 1e-3 * away + 1e-4 * late
        best = cost.where(cost == cost, math.inf).argmin(1)[:, None, None]
        return Belief(
            mean.take_along_dim(best, 1)[:, 0], root.take_along_dim(best[..., None], 1)[:, 0]
        )

    def _guesses(self, streams: tuple[Observed, ...]) -> Tensor:
        """(N, guesses, Dx), at all distances."""
        model, like = self.model, bare(streams[0].measured)
        prior, dims = model.prior_mean.to(like), model.motion.dims
        if self.locator is not None:
            sensor: Any = model.sensors[self.locator]
            found = sensor.locate(*map(bare, streams[self.locator][:2]))
            return torch.cat([found, prior[found.shape[-1] :].expand(len(found), -1)], -1)[:, None]
        dims -= sum(index < dims for index in model.angles)
        index = torch.arange(_GUESSES, dtype=like.dtype, device=like.device)[:, None]
        axes = torch.arange(len(prior), dtype=like.dtype, device=like.device)
        scatter = (index * (axes + 2).sqrt() * 2.4 + axes).sin()
        centre, reach = prior[:dims], model.prior_root.to(like)[:dims].square().sum(-1).sqrt() / 10
        centre, reach = centre.expand(len(like), _GUESSES, -1), reach.expand(len(like), 1, -1)
        places = [
            _place(*pair, like)[..., :dims] for pair in zip(model.sensors, streams, strict=True)
        ]
        if dims and (places := [place for place in places if place.shape[-1] == dims]):
            known = torch.cat(places, 1)
            there = (known == known).to(like.dtype)
            share = there / there.sum(1, keepdim=True).clamp_min(1)
            middle = (share * known.where(known == known, 0)).sum(1, keepdim=True)
            spread = (share * (known.where(known == known, 0) - middle).square()).sum((1, 2)).sqrt()
            centre = centre.where(index < (0 if _roaming(streams) else _NEAR_THE_PRIOR), middle)
            reach = reach + spread[:, None, None]
        factor = 0.5 * 3 ** (index - 4 * (index / 4).floor())
        turns = torch.tensor([math.pi * (i in model.angles) for i in range(len(prior))]).to(like)
        rest = (prior + scatter * turns)[:, dims:].expand(len(like), -1, -1)
        return torch.cat([centre + scatter[:, :dims] * factor * reach, rest], -1)


def _roaming(streams: tuple[Observed, ...]) -> bool:
    """Whether the target moves among a set's members, so that the origin says nothing of it."""
    return any(stream.is_set for stream in streams)


def _numbers(streams: tuple[Observed, ...]) -> Tensor:
    """(B, T): how many numbers are measured."""
    counts = [(s.present[..., None] & ~bare(s.measured).isnan()).sum((-2, -1)) for s in streams]
    return torch.stack(counts).sum(0)


def _place(sensor: nn.Module, stream: Observed, like: Tensor) -> Tensor:
    """(N, J, G): the stream's geometry, which for most sensors begins with where they stand."""
    given, own = bare(stream.geometry), getattr(sensor, "geometry", None)
    if given.shape[-1] or own is None:
        return given.where(stream.present[..., None], torch.nan)
    return own.flatten().to(like).expand(len(like), 1, -1)
