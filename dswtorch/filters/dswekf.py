"""The extended Kalman filter with dynamic stream weights."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from dswtorch.errors import InputError
from dswtorch.filters import backends, loop, smoother
from dswtorch.filters.backends import BACKENDS, BackendChoice
from dswtorch.filters.checks import check_run
from dswtorch.filters.gaussian import Gaussian, Track
from dswtorch.filters.inputs import (
    Inputs,
    Shaper,
    check_not_negative,
    fill_padding,
    has_values,
)
from dswtorch.filters.steps import Belief
from dswtorch.filters.tracing.fingerprint import Memo
from dswtorch.filters.weighting import WeightFunction, WeightRule
from dswtorch.models.motion import Motion
from dswtorch.models.sensors import Sensor


class DSWEKF(nn.Module):
    """A batched, differentiable EKF that raises each stream's likelihood to a weight λ.

        P⁺ = (P⁻¹ + Σ λₘ Hₘᵀ Rₘ⁻¹ Hₘ)⁻¹        x⁺ = x + P⁺ Σ λₘ Hₘᵀ Rₘ⁻¹ (yₘ − hₘ(x))

    It holds no belief of its own: `prior` goes in, and `track.last` comes out.

    Args:
        motion: how the state moves.
        sensors: one for each stream. Their order is the order of the weights.
        backend: "auto", "torch", "fused", "triton" or "compiled".
        iterations: more than 1 linearises the sensors again at each new estimate.
    """

    def __init__(
        self,
        motion: Motion,
        sensors: Mapping[str, Sensor],
        backend: str = "auto",
        *,
        iterations: int = 1,
    ) -> None:
        super().__init__()
        if backend not in BACKENDS:
            raise InputError(f"backend must be one of {BACKENDS}, not {backend!r}")
        if not isinstance(iterations, int) or iterations < 1:
            raise InputError(f"iterations must be a whole number from 1, not {iterations!r}")
        if not isinstance(motion, Motion):
            raise InputError(f"motion must be a dswtorch.Motion, not a {type(motion).__name__}")
        if not isinstance(sensors, Mapping) or not sensors:
            raise InputError("sensors must map at least one stream's name to its sensor")
        for name, sensor in sensors.items():
            if not isinstance(sensor, Sensor):
                raise InputError(
                    f"stream {name!r} needs a dswtorch.Sensor, not a {type(sensor).__name__}"
                )
            if sensor.state_needed > motion.size:
                raise InputError(
                    f"stream {name!r} reads {sensor.state_needed} numbers of a state "
                    f"that has {motion.size}"
                )
        self.motion = motion
        # A list, since a ModuleDict refuses stream names such as "left.mic" or "values".
        self._sensors = nn.ModuleList(sensors.values())
        self._streams = tuple(sensors)
        self.backend = backend
        self.iterations = iterations

    @property
    def sensors(self) -> dict[str, Sensor]:
        """Each stream's sensor, in the order of the weights."""
        return dict(zip(self._streams, cast("Iterable[Sensor]", self._sensors), strict=True))

    def choose_backend(
        self, device: torch.device | str = "cpu", weights: WeightRule | WeightFunction | None = None
    ) -> BackendChoice:
        """The back end that serves observations on `device` with these `weights`."""
        return backends.explain(
            self.backend, self._system(self.sensors, weights), torch.device(device)
        )

    def forward(
        self,
        observations: Mapping[str, Tensor | None],
        weights: WeightRule | WeightFunction | None = None,
        prior: Gaussian | None = None,
        dt: float | Tensor = 1.0,
        *,
        geometry: Mapping[str, Tensor] | None = None,
        noise: Mapping[str, Tensor] | None = None,
        control: Tensor | None = None,
        process_scale: float | Tensor | None = None,
        features: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        truncate: int | None = None,
    ) -> Track:
        """Filter B sequences of T steps, predicting and then updating at each.

        Args:
            observations: (B, T, Dy) a stream. A NaN is missing.
            weights: (B, T, M), used as given; None for 1; `SoftmaxWeights`; `GateWeights`;
                or a function or module that takes a `StepContext`.
            prior: the belief before the first prediction, for all or for each; None is N(0, I).
            dt: seconds since the step before: a number, or (B, T).
            geometry: (B, T, G) for a stream whose sensor moves.
            noise: variances (B, T, Dy) or covariances (B, T, Dy, Dy), for a stream whose rows
                bring their own.
            control: (B, T, Du), for the motion model.
            process_scale: multiplies the process noise: a number, or (B, T).
            features: (B, T, F), for a weight function.
            lengths: (B,). Past its end a sequence's inputs are ignored and its belief is held.
            truncate: cut the gradient through the belief every so many steps.
        """
        sensors = self.sensors
        shaper = Shaper.of(sensors, observations)
        system = self._system(sensors, weights)
        inputs = Inputs(
            observations=shaper.observations(observations),
            geometry=shaper.geometry(geometry or {}),
            weights=shaper.weights(None if callable(weights) else weights),
            features=None if features is None else shaper.per_step(features, "features", None),
            noise_roots=(None,) * len(self._streams),
            **self._motion_inputs(shaper, dt, control, process_scale),
        )
        valid = None if lengths is None else shaper.valid_steps(lengths)
        inputs = inputs if valid is None else inputs.blanked(valid)
        inputs = inputs if noise is None else shaper.noise(inputs, noise)
        if truncate is not None and truncate < 1:
            raise InputError(f"truncate must be at least 1 step, not {truncate}")

        length, doubted = shaper.size[1], False
        with _without_autocast(shaper.device):
            start = shaper.prior(prior, system.motion.size)
            pieces: list[Track] = []
            for first in range(0, length, truncate or length):
                start = Belief.of(pieces[-1].last.detach()) if pieces else start
                part = inputs.between(first, first + truncate) if truncate else inputs
                piece, doubt = backends.run(self.backend, system, start, part, Memo.kept_by(self))
                pieces.append(piece)
                doubted = doubted or doubt
        track = pieces[0] if len(pieces) == 1 else Track.join(pieces)
        track = track if valid is None else _held(track, valid)
        if doubted and has_values(track.mean):
            check_run(sensors, inputs, track, callable(weights))
        return track

    def step(
        self,
        belief: Gaussian,
        observations: Mapping[str, Tensor | None],
        weights: WeightRule | WeightFunction | None = None,
        dt: float | Tensor = 1.0,
        **per_step: Any,
    ) -> Gaussian:
        """One step on from `belief`. Arguments are those of `forward`, without the T axis."""
        if all(observed is None for observed in observations.values()):
            observations = {**observations, **self._nothing_observed(belief)}
        observations, weights, dt, per_step = pytree.tree_map_only(
            Tensor,
            lambda tensor: tensor[:, None] if tensor.ndim else tensor,
            (dict(observations), weights, dt, per_step),
        )
        return self(observations, weights, belief, dt, **per_step).last

    def smooth(
        self,
        track: Track,
        dt: float | Tensor = 1.0,
        *,
        control: Tensor | None = None,
        process_scale: float | Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
    ) -> Track:
        """`track` with each belief given the whole sequence. Arguments are as when it was made."""
        shaper = Shaper(self.sensors, track.mean, track.mean.dtype)
        valid = shaper.valid_steps(
            [shaper.size[1]] * shaper.size[0] if lengths is None else lengths
        )
        motion_inputs: dict[str, Any] = {
            name: None if value is None else fill_padding(value, valid, 1)
            for name, value in self._motion_inputs(shaper, dt, control, process_scale).items()
        }
        check_not_negative(motion_inputs["dt"], "dt")
        with _without_autocast(shaper.device):
            backend = "torch" if self.backend == "torch" else "auto"
            filtered = Gaussian(track.mean, track.covariance)
            mean, covariance = smoother.smooth(
                filtered, self.motion, valid, **motion_inputs, backend=backend
            )
        return track._replace(mean=mean, covariance=covariance)

    def _nothing_observed(self, belief: Gaussian) -> dict[str, Tensor]:
        """A row of NaN, which tells `forward` the batch size, the dtype and the device."""
        if not isinstance(belief, Gaussian):
            raise InputError(f"belief must be a Gaussian, not a {type(belief).__name__}")
        batch = max(belief.mean.shape[:-1].numel(), belief.covariance.shape[:-2].numel())
        name, sensor = next(iter(self.sensors.items()))
        return {name: belief.mean.new_full((batch, sensor.size), torch.nan)}

    def _system(
        self, sensors: Mapping[str, Sensor], weights: WeightRule | WeightFunction | None
    ) -> loop.System:
        function = weights if callable(weights) else None
        return loop.System(self.motion, tuple(sensors.values()), self.iterations, function)

    def _motion_inputs(
        self, shaper: Shaper, dt: Any, control: Tensor | None, scale: Any
    ) -> dict[str, Any]:
        if control is not None and self.motion.control_size == 0:
            raise InputError(f"control was given, but this {type(self.motion).__name__} takes none")
        if control is not None:
            control = shaper.per_step(control, "control", self.motion.control_size)
        if scale is not None:
            scale = shaper.number_or_per_step(scale, "process_scale")
        return {
            "dt": shaper.number_or_per_step(dt, "dt"),
            "control": control,
            "process_scale": scale,
        }


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    active = torch._C._is_any_autocast_enabled() and torch.amp.is_autocast_available(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()


def _held(track: Track, valid: Tensor) -> Track:
    """`track` with each sequence's last belief repeated where `valid` (B, T) is false."""
    source = valid.cumsum(1)[..., None] - 1
    return track._replace(
        mean=track.mean.take_along_dim(source, 1),
        covariance=track.covariance.take_along_dim(source[..., None], 1),
    )
