"""Checks a call's arguments and brings them into the one form that every back end takes."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch.utils import _pytree as pytree

from dswtorch.errors import InputError
from dswtorch.filters.gaussian import Gaussian
from dswtorch.filters.scan import being_transformed
from dswtorch.filters.steps import Belief
from dswtorch.filters.weighting import GateWeights, SoftmaxWeights, WeightRule
from dswtorch.models.noise import checked_root, cholesky, deviation, surely_finite
from dswtorch.models.sensors import Sensor


class Inputs(NamedTuple):
    """A filter's per-step inputs. Each tensor is (B | 1, T | 1, ...), in the filter's dtype."""

    observations: tuple[Tensor, ...]
    geometry: tuple[Tensor, ...]
    dt: Tensor
    weights: WeightRule
    control: Tensor | None
    process_scale: Tensor | None
    features: Tensor | None
    noise_roots: tuple[Tensor | None, ...]

    def between(self, start: int, stop: int) -> "Inputs":
        """The steps from `start` up to `stop`."""
        return pytree.tree_map_only(
            Tensor, lambda tensor: tensor if tensor.shape[1] == 1 else tensor[:, start:stop], self
        )

    def blanked(self, valid: Tensor) -> "Inputs":
        """With nothing observed and next to no time passing where `valid` (B, T) is false."""
        harmless = pytree.tree_map_only(
            Tensor,
            lambda tensor: tensor if tensor.shape[1] == 1 else fill_padding(tensor, valid, 1),
            self,
        )
        observations = tuple(
            fill_padding(observed, valid, torch.nan) for observed in self.observations
        )
        return harmless._replace(observations=observations, dt=fill_padding(self.dt, valid, 1e-6))


def fill_padding(tensor: Tensor, valid: Tensor, value: float) -> Tensor:
    """`tensor` (B | 1, T | 1, ...) as (B, T, ...), with `value` where `valid` (B, T) is false."""
    return tensor.where(valid.view(*valid.shape, *[1] * (tensor.ndim - 2)), value)


def has_values(tensor: Tensor) -> bool:
    """False for the stand-ins that tracing, shape inference and `vmap` pass."""
    if torch.compiler.is_compiling() or isinstance(tensor, FakeTensor) or tensor.is_meta:
        return False
    functorch = torch._C._functorch
    kinds = [transform.key() for transform in functorch.get_interpreter_stack() or ()]
    return not (functorch.TransformType.Vmap in kinds or torch._C._len_torch_dispatch_stack())


class Shaper:
    """Takes batch size, length, dtype and device from the observations and holds the rest to them.

    Shapes must be exact. Broadcasting would misread an argument whenever B, T and D coincide.
    """

    def __init__(self, sensors: Mapping[str, Sensor], like: Tensor, dtype: torch.dtype) -> None:
        self.sensors = sensors
        self.size = (like.shape[0], like.shape[1])
        self.device = like.device
        self.dtype = dtype

    @classmethod
    def of(
        cls, sensors: Mapping[str, Sensor], observations: Mapping[str, Tensor | None]
    ) -> "Shaper":
        _check_names(observations, sensors, "observations")
        observations = {name: y for name, y in observations.items() if y is not None}
        if not observations:
            raise InputError(f"observations holds none of the streams {list(sensors)}")
        for name, observed in observations.items():
            if not isinstance(observed, Tensor) or observed.ndim != 3 or 0 in observed.shape:
                raise InputError(
                    f"observations[{name!r}] must be a tensor of shape (B, T, "
                    f"{sensors[name].size}), none of them 0, not {_describe(observed)}"
                )
        first = next(iter(observations.values()))
        # Half precision, as autocast produces, is too coarse for a covariance.
        wide = any(observed.dtype == torch.float64 for observed in observations.values())
        return cls(sensors, first, torch.float64 if wide else torch.float32)

    def _cast(self, tensor: Tensor) -> Tensor:
        same = tensor.dtype == self.dtype and tensor.device == self.device
        return tensor if same else tensor.to(self.device, self.dtype)

    def per_step(self, value: Any, name: str, *tail: int | None) -> Tensor:
        """`value` (B, T, *tail), where None in `tail` is any size."""
        shape = (*self.size, *tail)
        if getattr(value, "shape", None) == shape and isinstance(value, Tensor):
            return self._cast(value)
        if (
            not isinstance(value, Tensor)
            or value.ndim != len(shape)
            or any(want not in (None, got) for want, got in zip(shape, value.shape, strict=True))
        ):
            sizes = ", ".join("any" if size is None else str(size) for size in shape)
            letters = "(B, T, D)" if tail else "(B, T)"
            raise InputError(
                f"{name} must have shape {letters} = ({sizes}), not {_describe(value)}"
            )
        return self._cast(value)

    def number_or_per_step(self, value: Any, name: str, *tail: int) -> Tensor:
        """As `per_step`, or one number for all steps."""
        if isinstance(value, (float, Real)):
            return filled(float(value), (1, 1, *tail), self.dtype, self.device)
        if isinstance(value, Tensor) and value.ndim == 0:
            return self._cast(value).expand(1, 1, *tail)
        return self.per_step(value, name, *tail)

    def observations(self, given: Mapping[str, Tensor | None]) -> tuple[Tensor, ...]:
        """In the order of the sensors. A stream that is not given is missing throughout."""
        return tuple(
            self.per_step(given[name], f"observations[{name!r}]", sensor.size)
            if given.get(name) is not None
            else self.number_or_per_step(torch.nan, name, sensor.size)
            for name, sensor in self.sensors.items()
        )

    def geometry(self, given: Mapping[str, Tensor | None]) -> tuple[Tensor, ...]:
        """Each sensor's geometry: row by row where given, otherwise its own."""
        _check_names(given, self.sensors, "geometry")
        shaped = []
        for name, sensor in self.sensors.items():
            if given.get(name) is not None:
                geometry = self.per_step(given[name], f"geometry[{name!r}]", None)
            elif sensor.geometry is None:
                geometry = filled(0.0, (1, 1, 0), self.dtype, self.device)
            else:
                geometry = self._cast(sensor.geometry).reshape(1, 1, -1)
            sizes = sensor.geometry_sizes
            if sizes is not None and geometry.shape[-1] not in sizes:
                raise InputError(
                    f"stream {name!r}: a {type(sensor).__name__} needs a geometry of "
                    f"{' or '.join(map(str, sizes))} numbers, and has {geometry.shape[-1]}"
                )
            shaped.append(geometry)
        return tuple(shaped)

    def noise(self, inputs: Inputs, given: Mapping[str, Tensor | None]) -> Inputs:
        """`inputs` with the roots of the noise `given` row by row. A NaN variance is a gap."""
        _check_names(given, self.sensors, "noise")
        observations, roots = list(inputs.observations), list(inputs.noise_roots)
        for place, (stream, sensor) in enumerate(self.sensors.items()):
            noise, name = given.get(stream), f"noise[{stream!r}]"
            if noise is None:
                continue
            is_full = getattr(noise, "ndim", 0) > 3
            noise = self.per_step(noise, name, *[sensor.size] * (1 + is_full))
            variances = noise.diagonal(dim1=-2, dim2=-1) if is_full else noise
            seen = ~(observations[place].isnan() | variances.isnan())
            observations[place] = observations[place].where(seen, torch.nan)
            variances = variances.where(seen, 1)
            check_not_negative(variances, name)
            if has_values(noise):
                refuse(variances, variances.isinf(), name, "must be finite or NaN")
            if is_full:
                noise = noise.where(seen[..., None] & seen[..., None, :], variances.diag_embed())
                roots[place] = _root(noise, name, self.dtype)
            else:
                roots[place] = deviation(variances).diag_embed()
        return inputs._replace(observations=tuple(observations), noise_roots=tuple(roots))

    def weights(self, given: WeightRule | None) -> WeightRule:
        """None means 1 for every stream."""
        streams = len(self.sensors)
        if given is None:
            return self.number_or_per_step(1.0, "weights", streams)
        if isinstance(given, GateWeights):
            return GateWeights(self.number_or_per_step(given.thresholds, "thresholds", streams))
        if isinstance(given, SoftmaxWeights):
            slopes = given.slopes
            return given._replace(
                logits=self.per_step(given.logits, "logits", streams),
                slopes=None if slopes is None else self.per_step(slopes, "slopes", streams),
            )
        return self.per_step(given, "weights", streams)

    def prior(self, given: Gaussian | None, size: int) -> Belief:
        """One belief for all sequences or one each, as (B | 1, Dx) and (B | 1, Dx, Dx)."""
        if given is None:
            make = _standard_prior.__wrapped__ if being_transformed() else _standard_prior
            return make(size, self.dtype, self.device)
        if not isinstance(given, Gaussian):
            raise InputError(f"prior must be a Gaussian, not {_describe(given)}")
        for name, part, tail in zip(given._fields, given, [(size,), (size, size)], strict=True):
            shapes = (tail, (self.size[0], *tail), (1, *tail))
            if not isinstance(part, Tensor) or part.shape not in shapes:
                raise InputError(
                    f"prior.{name} must have shape {shapes[0]} or {shapes[1]}, "
                    f"not {_describe(part)}"
                )
        shared = given.mean.ndim == 1 and given.covariance.ndim == 2
        if shared and not being_transformed() and all(map(_is_constant, given)):
            mean, rows = given.mean.tolist(), given.covariance.tolist()
            kinds = given.covariance.dtype, self.dtype, self.device
            return _usual_prior(tuple(mean), tuple(map(tuple, rows)), *kinds)
        return _checked_prior(*given, self.dtype, self.device)

    def valid_steps(self, lengths: Any) -> Tensor:
        """(B, T): which steps lie within `lengths` (B,)."""
        batch, length = self.size
        lengths = torch.as_tensor(lengths, device=self.device)
        if lengths.shape != (batch,) or lengths.is_floating_point():
            raise InputError(f"lengths must be {batch} whole numbers, not {_describe(lengths)}")
        if has_values(lengths) and not 1 <= lengths.min() <= lengths.max() <= length:
            raise InputError(f"lengths must lie between 1 and {length}, not {lengths.tolist()}")
        return torch.arange(length, device=self.device) < lengths[:, None]


def _check_names(given: Mapping[str, Any], sensors: Mapping[str, Sensor], what: str) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must map stream names to tensors, not {_describe(given)}")
    for name in given:
        if name not in sensors:
            raise InputError(
                f"{what} has the unknown stream {name!r}; the sensors are {list(sensors)}"
            )


def _lasting() -> AbstractContextManager[Any]:
    """For making a tensor that later calls use too, perhaps with gradients."""
    leave = not torch.compiler.is_compiling() and torch.is_inference_mode_enabled()
    return torch.inference_mode(False) if leave else nullcontext()


def _root(covariance: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    if has_values(covariance):
        return checked_root(covariance, name, dtype)
    return cholesky(covariance.to(dtype))


@lru_cache(maxsize=8)
def _standard_prior(size: int, dtype: torch.dtype, device: torch.device) -> Belief:
    with _lasting():
        root = torch.eye(size, dtype=dtype, device=device)[None]
        return Belief(root.new_zeros(1, size), root)


def _checked_prior(
    mean: Tensor, covariance: Tensor, dtype: torch.dtype, device: torch.device
) -> Belief:
    mean, size = mean.to(device, dtype), mean.shape[-1]
    if has_values(mean) and not (surely_finite(mean) or mean.isfinite().all()):
        raise InputError("prior.mean must be finite")
    covariance = covariance if covariance.dtype == torch.float64 else covariance.float()
    widest = torch.promote_types(covariance.dtype, dtype)
    root = _root(covariance, "prior.covariance", widest).to(device, dtype)
    return Belief(mean.reshape(-1, size), root.reshape(-1, size, size))


@lru_cache(maxsize=32)
def _filled(
    value: float, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    with _lasting():
        return torch.full(shape, value, dtype=dtype, device=device)


def filled(
    value: float, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """A constant, which calls share and none may change."""
    if being_transformed():
        return torch.full(shape, value, dtype=dtype, device=device)
    return _filled(value, shape, dtype, device)


def _is_constant(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.is_cpu and not tensor.requires_grad


@lru_cache(maxsize=8)
def _usual_prior(mean: Any, covariance: Any, given: torch.dtype, *wanted: Any) -> Belief:
    """Training passes one prior over and over, and checking it costs a tenth of a small call."""
    with _lasting():
        mean = torch.tensor(mean, dtype=torch.float64, device="cpu")
        return _checked_prior(mean, torch.tensor(covariance, dtype=given, device="cpu"), *wanted)


def _describe(value: Any) -> str:
    return str(tuple(value.shape)) if isinstance(value, Tensor) else f"a {type(value).__name__}"


def refuse(tensor: Tensor, bad: Tensor, name: str, rule: str) -> None:
    if bad.any():
        place = bad.nonzero()[0].tolist()
        raise InputError(f"{name} {rule}, but {name}{place} is {tensor[tuple(place)].item():g}")


def check_not_negative(tensor: Tensor | None, name: str) -> None:
    """Refuse negative values, which would give a wrong track with no other sign."""
    if tensor is not None and has_values(tensor) and not tensor.detach().min().item() >= 0:
        refuse(tensor, tensor < 0, name, "must not be negative")
