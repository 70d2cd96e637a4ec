"""Makes a tracker from plain settings: the `model`, `network` and `steering` of conf/train.yaml."""

import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from dswtorch.data.batch import Layout, is_angle
from dswtorch.data.table import Table, owner_of
from dswtorch.errors import InputError
from dswtorch.filters.dswekf import DSWEKF
from dswtorch.filters.gaussian import Gaussian
from dswtorch.models import BUILT_IN
from dswtorch.models.noise import Noise, as_constant
from dswtorch.tracking.adaptive import FloorSettings
from dswtorch.tracking.safe import SafeTracker
from dswtorch.tracking.steering import Steering
from dswtorch.tracking.tracker import Tracker
from dswtorch.weights.features import Features
from dswtorch.weights.networks import NETWORKS

Settings = Mapping[str, Any]

_BUILT_IN: dict[str, Any] = {f"dswtorch.{kind.__name__}": kind for kind in BUILT_IN}
_BUILT_IN |= NETWORKS
_COLUMN_KEYS = ("measurement", "geometry_columns", "noise_columns")


def _make(settings: Settings, trust_code: bool, **more: Any) -> Any:
    """Call what `_target_` names. Without `trust_code`, that must be on the list of built-ins."""
    arguments = {key: value for key, value in settings.items() if key not in _COLUMN_KEYS}
    target = arguments.pop("_target_")
    if target not in _BUILT_IN and not trust_code:
        raise InputError(
            f"it uses {target!r}, which is not part of dswtorch. Importing that runs its code: "
            "if you trust it, pass trust_code=True (trust_code=true to a command)"
        )
    try:
        kind = _BUILT_IN.get(target) or pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import the _target_ {target!r}: {error}") from error
    try:
        return kind(**arguments, **more)
    except TypeError as error:
        raise InputError(f"cannot make {target} from {arguments}: {error}") from error


def _sensor_settings(model: Settings, stream: str) -> Settings:
    """A stream's own entry amends the common sensor, or replaces it if it names another type."""
    own = model["streams"].get(stream) or {}
    return own if "_target_" in own else {**(model["sensor"] or {}), **own}


def find_layout(model: Settings, tables: Sequence[Table], features: list[str] | None) -> Layout:
    """The columns of the training `tables` that `model` reads. `features=None` takes all others."""
    columns = dict.fromkeys(name for table in tables for name in table.column_names)
    control = list(model.get("control") or [])
    streams = list(dict.fromkeys(stream for table in tables for stream in table.streams))
    if model["sensor"] is None:  # the model names all its streams, and a log may have more
        streams = [stream for stream in model["streams"] if stream in streams]
    else:
        driving = {*map(owner_of, control)} - model["streams"].keys()
        streams = [stream for stream in streams if stream not in driving]
    where = tables[0].source or tables[0].name
    for stream in model["streams"]:
        if stream not in streams and not (model["sensor"] is None and streams):
            raise InputError(f"{where}: has no stream '{stream}', which model.streams names")
    if not streams:
        raise InputError(f"{where}: has no stream; name columns like audio.azimuth_deg")
    measurement, geometry, noise = (
        {stream: list(_sensor_settings(model, stream).get(key, [])) for stream in streams}
        for key in _COLUMN_KEYS
    )
    steps = np.concatenate([np.diff(table.time) for table in tables])
    if not len(steps):
        raise InputError(f"{where}: one row is too few to train on")
    sets = [stream for stream in streams if any(stream in table.sets for table in tables)]
    step = float(np.median(steps))
    layout = Layout(measurement, geometry, [], list(model["target"]), step, sets, control)
    taken = {name for stream in streams for name in layout.columns_of(stream)}
    for stream in streams:
        if not measurement[stream]:
            raise InputError(f"the sensor of stream '{stream}' needs `measurement`: its columns")
    for name in [*sorted(taken), *(features or [])]:
        if name not in columns and not ("=" in name and owner_of(name) in sets):
            raise InputError(
                f"{where}: the column '{name}' is missing; another model= or experiment= may fit"
            )
    others = [name for name in columns if owner_of(name) in streams and name not in taken]
    layout.noise.update({stream: names for stream, names in noise.items() if names})
    noisy = [f"{stream}.{name}" for stream, names in noise.items() for name in names]
    layout.features.extend(dict.fromkeys([*(others if features is None else features), *noisy]))
    return layout


def parts_of(config: Settings, layout: Layout, trust_code: bool) -> tuple[Any, ...]:
    """The arguments of a `Tracker`. Its network comes later, once its inputs are known."""
    model, steering = config["model"], Steering(**config["steering"])
    motion = _make(model["motion"], trust_code)
    sensors = {name: _make(_sensor_settings(model, name), trust_code) for name in layout.streams}
    if model["alike"]:
        if model["streams"]:
            raise InputError("model.alike shares one sensor, so model.streams must be empty")
        sensors = dict.fromkeys(sensors, sensors[layout.streams[0]])
    for stream, names in layout.noise.items():
        counts = 1, len(layout.measurement[stream])
        if len(names) not in counts and not hasattr(sensors[stream], "row_variance"):
            raise InputError(f"the noise_columns of {stream} must be one, or one for each number")
    if not steering.safe and (layout.is_log or layout.noise):
        raise InputError("sets, a control and noise_columns need steering.safe=true")
    placed = not layout.sets and all(len(columns) > 1 for columns in layout.geometry.values())
    if steering.turn and not (steering.safe and placed and motion.dims > 1):
        raise InputError(
            "steering.turn needs steering.safe=true, positions in a plane or in space, and "
            "streams that are no sets and whose geometry_columns begin with their place"
        )
    if layout.control and motion.control_size not in (None, len(layout.control)):
        raise InputError(
            f"model.control names {len(layout.control)} columns, but {type(motion).__name__} "
            f"takes {motion.control_size}"
        )
    ekf = DSWEKF(motion, sensors, model["backend"], iterations=model["iterations"])
    mean = as_constant(model["prior"]["mean"], "model.prior.mean").float()
    if mean.shape not in ((), (motion.size,)) or len(layout.target) > motion.size:
        raise InputError(f"model.prior.mean and model.target must fit a state of {motion.size}")
    covariance = Noise(model["prior"]["variance"], motion.size, learn=False).covariance()
    prior = Gaussian(mean.expand(motion.size).clone(), covariance.to(torch.float32))

    channels = [name.partition(".")[2] for name in layout.measured_columns]
    angular = [is_angle(name) for name in channels]
    features = Features(
        channels, angular, len(layout.plain_features), steering.history, steering.direction
    )
    return (
        layout,
        ekf,
        prior,
        features,
        nn.Identity(),
        steering,
        FloorSettings(**config["floor"], error_seconds=steering.error_seconds),
    )


def build_tracker(config: Settings, layout: Layout, trust_code: bool) -> Tracker:
    """An untrained tracker for `layout`."""
    tracker = Tracker(*parts_of(config, layout, trust_code))
    plain = len(layout.streams) - len(layout.sets)
    outputs = sum(tracker.steering.sizes(plain, len(layout.measured_columns)))
    inputs = (tracker.evidence_step if isinstance(tracker, SafeTracker) else tracker.features).size
    tracker.network = _make(config["network"], trust_code, inputs=inputs, outputs=outputs)
    tracker.config = dict(config)
    return tracker
