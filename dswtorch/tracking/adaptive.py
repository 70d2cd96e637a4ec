"""The floor for a tracker's model and columns."""

from dataclasses import dataclass

import torch

from dswtorch.data.batch import Batch, Layout, is_angle
from dswtorch.errors import InputError
from dswtorch.filters.dswekf import DSWEKF
from dswtorch.filters.gaussian import Gaussian, Track
from dswtorch.filters.safe.floor import Floor
from dswtorch.filters.safe.sensing import Model, Observed, bare
from dswtorch.filters.safe.summary import Summary
from dswtorch.filters.scan import Set
from dswtorch.filters.steps import Belief


@dataclass(frozen=True)
class FloorSettings:
    """conf/train.yaml explains each."""

    agility: list[float]
    damping: list[float]
    noise: list[float | None]
    reliance: float
    reach: float
    error_seconds: float = 0.0
    patience: float = 0.0
    most_share: float = 1.0

    def __post_init__(self) -> None:
        if not self.agility or min(self.agility) <= 0:
            raise InputError(f"floor.agility must be positive numbers, not {self.agility}")
        if len(self.damping) not in (1, len(self.agility)) or min(self.damping) < 0:
            raise InputError("floor.damping needs one rate from 0, or one for each floor.agility")
        bounds = self.noise_bounds(direct=True) if len(self.noise) == 2 else (0, 0)
        if not 0 < bounds[0] <= bounds[1]:
            raise InputError(f"floor.noise must be the least and the most factor, not {self.noise}")
        if not (0 <= self.reliance <= 1 and self.reach > 0):
            raise InputError("floor.reliance must be from 0 to 1, and floor.reach positive")
        if not 0 <= self.most_share <= 1:
            raise InputError(f"floor.most_share must be from 0 to 1, not {self.most_share}")
        if not self.patience >= 0:
            raise InputError(f"floor.patience must be seconds from 0, not {self.patience}")

    def noise_bounds(self, direct: bool) -> tuple[float, float]:
        """Innovations do not show an error that lasts. Where a position is worked out from ranges
        or bearings such errors decide, so by default those keep near their configured noise.
        """
        least, most = self.noise
        most = 1e8 if most is None else most
        return min(1e-8 if direct else 0.3, most) if least is None else least, most


# For a tracker that was made with none. It serves only the method `adaptive` in an evaluation.
PLAIN_FLOOR = FloorSettings([10.0**power for power in range(-4, 4)], [0.1], [1e-8, 1e8], 1.0, 8.0)


def model_of(ekf: DSWEKF, layout: Layout, prior: Gaussian) -> Model:
    angles = {i for i, name in enumerate(layout.target) if is_angle(name)}
    angles |= set(getattr(ekf.motion, "angles", ()))
    whole = len(layout.target) == ekf.motion.dims
    direct = [
        whole
        and names == layout.target
        and stream not in layout.sets
        and not layout.geometry[stream]
        for stream, names in layout.measurement.items()
    ]
    sensors = list(ekf.sensors.values())
    return Model(ekf.motion, sensors, Belief.of(prior), sorted(angles), direct, ekf.iterations)


def floor_of(ekf: DSWEKF, layout: Layout, prior: Gaussian, settings: FloorSettings) -> Floor:
    damping = settings.damping * (len(settings.agility) // len(settings.damping))
    backend = "auto" if ekf.backend == "compiled" else ekf.backend
    model = model_of(ekf, layout, prior)
    noise = settings.noise_bounds(any(model.direct))
    return Floor(
        model, settings.agility, damping, noise, layout.step, backend, settings.error_seconds
    )


def observed(layout: Layout, batch: Batch) -> tuple[Observed, ...]:
    streams = []
    for stream, (measured, geometry, features, _) in layout.readings(batch).items():
        own = [name.partition(".")[2] for name in layout.features_of(stream)]
        columns = [features[..., own.index(name), None] for name in layout.noise.get(stream, ())]
        quality = torch.cat(columns, -1).to(measured) if columns else measured[..., :0]
        parts = measured, geometry, quality
        streams.append(Observed(*(Set(part) if stream in layout.sets else part for part in parts)))
    return tuple(streams)


def as_track(
    found: Summary, streams: tuple[Observed, ...], belief: Gaussian | None = None
) -> Track:
    """`found`, or `belief` in its place. A set's weight is the mean over its rows."""
    weights = [
        bare(rows).sum(-1) / stream.present.sum(-1).clamp_min(1)
        if stream.is_set
        else bare(rows)[..., 0]
        for stream, rows in zip(streams, found.weights, strict=True)
    ]
    mean, covariance = belief or (found.mean, found.covariance)
    return Track(mean, covariance, torch.stack(weights, -1), found.log_likelihood)
