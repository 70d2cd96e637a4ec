"""A bootstrap particle filter with stream exponents, on the models of the DSW-EKF."""

from collections.abc import Mapping

import torch
from torch import Tensor

from dswtorch.angles import wrap
from dswtorch.filters.gaussian import Gaussian, Track
from dswtorch.filters.inputs import Shaper, check_not_negative
from dswtorch.models.motion import Motion
from dswtorch.models.sensors import RotatingVector, Sensor


class ParticleFilter:
    """Weighs particles by Πₘ p(yₘ | x)^λₘ, and resamples when half of them have lost their say.

    All sequences share one seeded series of random numbers, so a track does not depend on the
    batch that it is in, and two settings can be compared without sampling noise between them.
    """

    def __init__(
        self, motion: Motion, sensors: Mapping[str, Sensor], particles: int = 1000, seed: int = 0
    ) -> None:
        self.motion, self.sensors, self.particles, self.seed = motion, sensors, particles, seed
        self.circular = any(isinstance(sensor, RotatingVector) for sensor in sensors.values())

    @torch.no_grad()
    def __call__(
        self,
        observations: Mapping[str, Tensor],
        weights: Tensor | None,
        prior: Gaussian,
        dt: float | Tensor = 1.0,
        *,
        geometry: Mapping[str, Tensor] | None = None,
    ) -> Track:
        """Filter B sequences of T steps. Arguments and result are as for `DSWEKF`."""
        shaper = Shaper.of(self.sensors, observations)
        batch, length = shaper.size
        streams = [
            (sensor, observed.expand(batch, length, -1), place.expand(batch, length, -1))
            for sensor, observed, place in zip(
                self.sensors.values(),
                shaper.observations(observations),
                shaper.geometry(geometry or {}),
                strict=True,
            )
        ]
        present = torch.stack([~torch.cat(rows, -1).isnan().any(-1) for _, *rows in streams], -1)
        exponents = shaper.number_or_per_step(
            1.0 if weights is None else weights, "weights", len(streams)
        ).where(present, 0)
        check_not_negative(exponents, "weights")
        seconds = shaper.number_or_per_step(dt, "dt").expand(batch, length)
        generator = torch.Generator(shaper.device).manual_seed(self.seed)

        def scatter(root: Tensor) -> Tensor:
            """Draws (B, N, Dx) of covariance root·rootᵀ, for `root` (B, Dx, K)."""
            unit = root.new_empty(self.particles, root.shape[-1]).normal_(generator=generator)
            return unit @ root.mT

        start = shaper.prior(prior, self.motion.size)
        cloud = (start.mean[:, None] + scatter(start.root)).expand(batch, -1, -1)
        log_mass = cloud.new_zeros(batch, self.particles).log_softmax(-1)
        history = []
        for t in range(length):
            cloud = self.motion(cloud, seconds[:, t, None])
            cloud = cloud + scatter(self.motion.noise_root(seconds[:, t]))
            for m, (sensor, observed, place) in enumerate(streams):
                score = _log_likelihood(sensor, cloud, observed[:, t, None], place[:, t, None])
                exponent = exponents[:, t, m, None]
                log_mass = log_mass + exponent * score.where(exponent > 0, 0)
            evidence = log_mass.logsumexp(-1)
            log_mass = log_mass - evidence[:, None]
            mass = log_mass.exp()
            if self.circular:
                _gather_turns(cloud, mass)
            history.append((*_moments(cloud, mass), evidence))
            _resample(cloud, log_mass, mass, mass.new_empty(()).uniform_(generator=generator))
        mean, covariance, evidence = (torch.stack(x, 1) for x in zip(*history, strict=True))
        return Track(mean, covariance, exponents, evidence)


def _log_likelihood(sensor: Sensor, cloud: Tensor, observed: Tensor, place: Tensor) -> Tensor:
    """(B, N) for `cloud` (B, N, Dx), `observed` (B, 1, Dy) and `place` (B, 1, G)."""
    # `expect` also takes a Jacobian, at several times the cost, so only calibration earns it.
    calibrated = sensor.offset is not None or sensor.log_scale is not None
    place = place.expand(-1, cloud.shape[1], -1)
    expected = sensor.expect(cloud, place)[0] if calibrated else sensor(cloud, place)
    root = sensor.noise.root().to(cloud)
    whitened = root.inverse() @ sensor.residual(observed, expected).mT
    return -whitened.square().sum(1) / 2 - (root.diagonal() * (2 * torch.pi) ** 0.5).log().sum()


def _gather_turns(cloud: Tensor, mass: Tensor) -> None:
    """Move every angle to the turn of the heaviest particle, so that their mean is a direction."""
    centre = cloud[..., 0].gather(1, mass.argmax(1, keepdim=True))
    cloud[..., 0] = centre + wrap(cloud[..., 0] - centre)


def _moments(cloud: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    states = cloud.mT.contiguous()  # sums run faster along the last axis
    mean = (states * mass[:, None]).sum(-1)
    spread = states - mean[..., None]
    return mean, (spread * mass[:, None]) @ spread.mT


def _resample(cloud: Tensor, log_mass: Tensor, mass: Tensor, offset: Tensor) -> None:
    """Systematic resampling, in place, of the sequences whose effective size is below half."""
    count = mass.shape[1]
    (worn,) = (mass.square().sum(1) > 2 / count).nonzero(as_tuple=True)
    comb = (torch.arange(count, device=mass.device) + offset) / count
    chosen = torch.searchsorted(mass[worn].cumsum(1), comb.repeat(len(worn), 1))
    cloud[worn] = cloud[worn].take_along_dim(chosen.clamp_max(count - 1)[..., None], 1)
    log_mass[worn] = torch.zeros_like(log_mass[worn]).log_softmax(1)
