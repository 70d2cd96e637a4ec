"""The safe tracker: a network watches the floor, and steers a filter on the floor's lead."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad, softplus

from dswtorch.data.batch import Batch
from dswtorch.filters.gaussian import Gaussian, Track
from dswtorch.filters.safe import floor, steered
from dswtorch.filters.safe.hindsight import smooth_bank, smooth_steered
from dswtorch.filters.safe.sensing import Observed, bare, deviations, units
from dswtorch.filters.safe.summary import Summary, outer
from dswtorch.filters.safe.watch import Rhythm
from dswtorch.filters.scan import scan
from dswtorch.filters.steps import Belief
from dswtorch.models.motion import DampedVelocity
from dswtorch.tracking.adaptive import as_track, model_of, observed
from dswtorch.tracking.steering import Commands, bounded
from dswtorch.tracking.tracker import Outcome, Tracker
from dswtorch.weights import evidence
from dswtorch.weights.sets import SetNetwork

_LONG_STEP = 3.0  # ticks, after which the steered filter starts again from the floor
_NEARBY = 10  # rows on each side
_MOST_CORRECTION = 5.0  # deviations of the stream's noise


class State(NamedTuple):
    """All that the tracker remembers between steps."""

    floor: floor.Memory
    evidence: evidence.Memory
    network: Tensor
    steered: steered.Memory


class _Pass(NamedTuple):
    """What a run leaves for hindsight."""

    found: Summary
    row: steered.Row
    result: steered.Result
    commands: Commands
    share: Tensor  # (B, T): the steered filter's part in the track
    speaks: Tensor  # (B, T): 0 for an untrained network
    familiar: Tensor  # (B, T)
    held: tuple[Observed | None, ...]


class SafeTracker(Tracker):
    def __init__(self, *parts: Any, **named: Any) -> None:
        super().__init__(*parts, **named)
        layout, steering = self.layout, self.steering
        numbers = {s: len(layout.measurement[s]) for s in layout.streams if s not in layout.sets}
        seeing = evidence.Evidence(
            self.floor.model,
            self.features,
            layout.streams,
            numbers,
            layout.plain_features,
            any_rate=steering.error_seconds > 0,
            driven=bool(layout.control),
        )
        self.signs, self.familiarity = tuple(seeing.signs), seeing.familiarity
        self.set_networks = nn.ModuleList(
            SetNetwork(len(layout.measurement[s]), len(layout.features_of(s)), steering.set_hidden)
            for s in layout.sets
        )
        # The powers of the floor's factors on each stream's noise, and on the process noise.
        start = torch.full((len(layout.streams) + 1,), float(self.floor_settings.reliance))
        self.reliance = nn.Parameter(start, requires_grad=self.floor_settings.reliance > 0)
        self.turn = nn.Parameter(torch.zeros(())) if steering.turn else None
        prior = Gaussian(self.prior_mean, self.prior_covariance)
        patience = self.floor_settings.patience if layout.control else 0.0
        filtering = steered.Steered(
            model_of(self.ekf, layout, prior),
            steering.reject,
            steering.mask,
            patience,
            layout.is_log,
        )
        # In a tuple, or the checkpoint would hold their models a second time.
        self._steps = seeing, filtering

    @property
    def has_guessed_truth(self) -> bool:
        return bool(self.config.get("objective", {}).get("prepare"))

    @property
    def evidence_step(self) -> evidence.Evidence:
        return self._steps[0]

    @property
    def steered_step(self) -> steered.Steered:
        return self._steps[1]

    def initial_state(self, batch: Batch) -> State:
        first, model = batch.dt[:, 0], self.floor.model
        return State(
            self.floor.start(observed(self.layout, batch), batch.dt),
            self.evidence_step.start(first),
            self.prior_mean.new_zeros(len(first), cast(int, self.network.memory_size)),
            steered.Memory(
                Belief(*(x.to(first).expand(len(first), *x.shape) for x in model.prior)),
                first.new_zeros(len(first), len(self.streams)),
                torch.zeros_like(first) if self.steered_step.patience else None,
            ),
        )

    def run(self, batch: Batch, state: State, weights_only: bool = False) -> tuple[Outcome, State]:
        return self._run(batch, state, weights_only)[:2]

    @torch.no_grad()
    def watch(
        self, batch: Batch, state: State
    ) -> tuple[Summary, Rhythm, evidence.Seen, floor.Bank, State]:
        """Run the floor, and make of it what the network sees."""
        streams, control = observed(self.layout, batch), self.control_of(batch)
        found, rhythm, bank, memory = self.floor(streams, batch.dt, control, state.floor)
        undriven = batch.control[..., :1].isnan().to(batch.dt)
        row = evidence.Row(batch.dt, streams, batch.features, found, rhythm, undriven)
        noted, seen = scan(self.evidence_step, state.evidence, row, self.scan_backend)
        return found, rhythm, seen, bank, state._replace(floor=memory, evidence=noted)

    def fit_sets(self, sample: Batch) -> None:
        """Take the scales of the sets' reliability columns from training data."""
        readings = self.layout.readings(sample)
        for stream, network in zip(self.layout.sets, self.set_networks, strict=True):
            columns = readings[stream].features.flatten(1, 2)
            cast(SetNetwork, network).scales.fit(columns[..., :0], columns)

    def fit_familiarity(self, samples: list[Batch]) -> None:
        """Note what the training data is like."""
        signs = [self.watch(one, self.initial_state(one))[2].signs[one.valid] for one in samples]
        self.familiarity.fit(torch.cat(signs))
        if self.layout.control:  # a control that training lacked can only help
            self.familiarity.low[self.signs.index(evidence.UNDRIVEN)] = 0

    def _run(self, batch: Batch, state: State, weights_only: bool) -> tuple[Outcome, State, _Pass]:
        found, rhythm, seen, bank, state = self.watch(batch, state)
        outputs, memory = self.network(seen.inputs, state.network)
        plain = len(self.streams) - len(self.layout.sets)
        commands = self.steering.decode(
            outputs.to(batch.dt.dtype), plain, batch.measured.shape[-1], weights_only
        )
        with torch.autocast(batch.dt.device.type, enabled=False):
            row = self._orders(batch, found, rhythm, commands)
            after, result = scan(self.steered_step, state.steered, row, self.scan_backend)
            # A network that says nothing, or that meets strange input, leaves the floor as it is.
            speaks = outputs.detach().abs().sum(-1).clamp_max(1).to(batch.dt)
            familiar = (1.5 - 2 * seen.strangeness.amax(-1)).clamp(0.0, 1.0)
            assert commands.share is not None
            most = 1.0 if self.training else self.floor_settings.most_share
            share = speaks * familiar * commands.share.clamp_max(most)
            done = _Pass(found, row, result, commands, share, speaks, familiar, bank.held)
            own = self._turned(self._ahead(result.belief.gaussian(), row), done)
            steered_track = as_track(found._replace(weights=result.weights), row.streams, own)
            track = self._blend(as_track(found, row.streams), steered_track, done, weights_only)
            rows = tuple(
                bare(ours).lerp(bare(theirs), 1 - done.share[..., None]).detach()
                for stream, ours, theirs in zip(
                    row.streams, result.weights, found.weights, strict=True
                )
                if stream.is_set
            )
        outcome = Outcome(
            track, steered_track, as_track(found, row.streams), seen.strangeness, rows
        )
        return outcome, state._replace(network=memory, steered=after), done

    def _orders(
        self, batch: Batch, found: Summary, rhythm: Rhythm, commands: Commands
    ) -> steered.Row:
        layout, rule, settings = self.layout, commands.weights, self.floor_settings
        if commands.correction is not None:
            usual = self.features.unit
            limit = _MOST_CORRECTION * (usual + self._deviations(found))
            shift = limit * (2 * usual * commands.correction / limit).tanh()
            batch = batch._replace(measured=batch.measured + shift)
        streams, orders = list(observed(layout, batch)), []
        slopes = torch.zeros_like(rule.logits) if rule.slopes is None else rule.slopes
        plain = zip(rule.logits.split(1, -1), slopes.split(1, -1), strict=True)
        networks = iter(self.set_networks)
        for index, (stream, reading) in enumerate(
            zip(streams, layout.readings(batch).values(), strict=True)
        ):
            if not stream.is_set:
                orders.append(steered.Orders(*next(plain), found.support[index]))
                continue
            said = next(networks)(bare(found.residuals[index]), reading.features, stream.present)
            logit, slope, correction = (part.to(batch.dt) for part in said)
            slope = softplus(2 * slope - 2) * self.steering.innovation
            support = found.support[index]
            orders.append(steered.Orders(stream.like(2 * logit), stream.like(slope), support))
            log_noise = found.log_noise[..., index]
            if self.steering.correction:
                unit = (
                    deviations(self.floor.model.sensors[index], logit)
                    * (log_noise / 2).exp()[..., None, None]
                )
                shifted = reading.measured + unit * bounded(correction, _MOST_CORRECTION)
                streams[index] = stream._replace(measured=stream.like(shifted))

        control, scale = self.control_of(batch), (self.reliance[-1] * found.log_agility).exp()
        if isinstance(self.ekf.motion, DampedVelocity):
            control = commands.damping
        variances = found.root.square().sum(-1) + found.standing
        variance = variances[..., : self.ekf.motion.dims].sum(-1)
        assert commands.adopt is not None
        adopt = commands.adopt * rhythm.fraction.amin(-1)
        return steered.Row(
            dt=batch.dt,
            control=control,
            streams=tuple(streams),
            orders=tuple(orders),
            rhythm=rhythm,
            log_noise=self.reliance[:-1] * found.log_noise,
            floor_noise=found.log_noise - self._learned_noise(batch.dt),
            process_scale=scale
            if commands.process_scale is None
            else scale * commands.process_scale,
            floor=Belief(found.mean, found.root),
            confirmed=found.recent,
            reach=settings.reach**2 * (variance + found.coarsest / 4),
            adopt=adopt.where((found.hits > 1.5) & (rhythm.ticks < _LONG_STEP), 1),
        )

    def _deviations(self, found: Summary) -> Tensor:
        """(B, T, C): the noise that the floor finds in each number of the plain streams."""
        layout, factors = self.layout, (found.log_noise / 2).exp()
        parts = [
            units(sensor, len(layout.measurement[stream]), factors) * factors[..., index, None]
            for index, (stream, sensor) in enumerate(self.configured_filter().sensors.items())
            if stream not in layout.sets
        ]
        return torch.cat([factors[..., :0], *parts], -1)

    def _learned_noise(self, like: Tensor) -> Tensor:
        """(M,): the logarithm of the factor by which training has changed each stream's noise."""
        pairs = zip(self.steered_step.model.sensors, self.floor.model.sensors, strict=True)
        ratios = [deviations(new, like) / deviations(old, like) for new, old in pairs]
        return torch.stack([2 * ratio.detach().log().mean() for ratio in ratios])

    def _ahead(self, belief: Gaussian, row: steered.Row) -> Gaussian:
        if self.latency is None:
            return belief
        control = row.control if self.layout.control else None
        ahead = self.ekf.motion(belief.mean, self.latency.to(row.dt).expand_as(row.dt), control)
        return belief._replace(mean=ahead)

    def _turned(self, belief: Gaussian, done: _Pass) -> Gaussian:
        """From the anchors' axes to the truth's, about the middle of those lately heard."""
        if self.turn is None:
            return belief
        places = torch.cat([bare(cast(Observed, s).geometry)[..., :2] for s in done.held], 2)
        heard = (1e3 * done.row.rhythm.fresh).clamp_max(1)[..., None]
        arm = (heard * (belief.mean[..., None, :2] - places)).sum(2) / heard.sum(2).clamp_min(1)
        shift = self.turn.to(arm) * torch.stack([-arm[..., 1], arm[..., 0]], -1)
        return belief._replace(mean=belief.mean + pad(shift, (0, self.ekf.motion.size - 2)))

    def _blend(self, base: Track, own: Track, done: _Pass, weights_only: bool = False) -> Track:
        """The floor's track `base`, moved by the steered filter's share towards its `own`."""
        model, share = self.floor.model, done.share[..., None]
        own = Track(*(part.detach() for part in own)) if weights_only else own
        away = model.wrapped(own.mean - base.mean)
        part = share.detach()[..., None]
        covariance = base.covariance.lerp(own.covariance.detach(), part)
        covariance = covariance + part * (1 - part) * outer(away.detach())
        if done.commands.doubt is not None:
            # A Kalman filter takes errors to be independent, so an offset leaves it too sure.
            factor, added = done.commands.doubt.unbind(-1)
            # On strange input the network may only widen the floor's.
            factor = factor.where(factor > 0, factor * done.familiar)
            factor, added = (done.speaks * factor).exp(), done.speaks * (added - 2).exp()
            covariance = covariance * factor[..., None, None]
            usual = base.covariance
            if self.steering.error_seconds:  # which no averaging, as by odometry, gets rid of
                usual = self.usual_variance.to(usual).diag_embed()
            covariance = covariance + usual * added[..., None, None]
        if not (self.training or self.steering.correction) and sum(model.direct) > 1:
            # It knows nothing of this rig's offsets, and so cannot tell whose the streams' gap is.
            lacking = done.found.standing - covariance.diagonal(0, -2, -1)
            covariance = covariance + lacking.clamp_min(0).diag_embed()
        if self.has_guessed_truth and not self.training:
            # It has learned its distance from a smoothed track, which has an error of its own.
            own_error = done.found.root @ done.found.root.mT / 2 + done.found.standing.diag_embed()
            covariance = covariance + own_error * done.speaks[..., None, None]
        return Track(
            model.wrapped(base.mean + share * away),
            covariance,
            base.weights.lerp(own.weights, share),
            base.log_likelihood,
        )

    def _dissent(self, done: _Pass) -> Tensor:
        """(B, T): the steered filter's share, in the stretches where it differs from the floor.

        Elsewhere the floor knows more in hindsight: when a jump was, and which member was right.
        """
        found, dims = done.found, self.ekf.motion.dims
        away = self.floor.model.wrapped(done.result.belief.mean - found.mean)[..., :dims]
        squares = away.square().sum(-1) / found.root[..., :dims, :].square().sum((-2, -1))
        differs = (squares / (squares + 1))[:, None]
        nearby = avg_pool1d(differs, 2 * _NEARBY + 1, 1, _NEARBY, count_include_pad=False)[:, 0]
        return done.share * (4 * nearby - 0.5).clamp(0.0, 1.0)

    def smoothed(self, batch: Batch) -> Track:
        state, model = self.initial_state(batch), self.floor.model
        streams, control = observed(self.layout, batch), self.control_of(batch)
        _, rhythm, bank, _ = self.floor(streams, batch.dt, control, state.floor, record=True)
        outcome, _, done = self._run(batch, state, weights_only=False)
        base = smooth_bank(model, bank, done.found, rhythm, batch.dt, self.scan_backend)
        own = smooth_steered(self.steered_step.model, done.row, done.result)
        own, causal = self._turned(self._ahead(own, done.row), done), outcome.track
        tracks = (causal._replace(mean=x.mean, covariance=x.covariance) for x in (base, own))
        base_track, own_track = tracks
        track = self._blend(base_track, own_track, done._replace(share=self._dissent(done)))
        return track._replace(weights=causal.weights)
