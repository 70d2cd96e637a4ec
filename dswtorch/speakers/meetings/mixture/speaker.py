"""One speaker in one plane, and the evidence of one step."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from dswtorch.multitarget.mixture.density import Mixture

_FIRST_SPREAD = (0.2, 0.2, 4.0, 2.0)  # of u, v and their speeds, in face heights (a second)
_LEARNING = 0.25  # the share of a new face in a speaker's size and colours


class Voices(NamedTuple):
    """What one array heard in a step."""

    origin: np.ndarray  # (3,)
    azimuths: np.ndarray  # (N,)


class Evidence(NamedTuple):
    time: float
    faces: np.ndarray  # (N, 3): the mouth's u and v, and the face's height
    picture: np.ndarray | None  # (H, W, 3) RGB
    voices: dict[str, Voices]  # by array


@dataclass(eq=False)
class Speaker:
    mixture: Mixture  # over u, v and their speeds
    size: float
    colours: np.ndarray | None  # the histograms of late; None without a video
    portrait: np.ndarray | None  # their mean over all sightings
    last_seen: float
    sightings: int = 1
    last_heard: float = -np.inf
    # By array: a voice's azimuth less the face's, which is mostly the error of the face's depth.
    voice_offset: dict[str, float] = field(default_factory=dict)
    path: list[tuple[float, ...]] = field(default_factory=list)  # time, u, v, size

    @classmethod
    def at(cls, face: np.ndarray, colours: np.ndarray | None, time: float, room: int) -> "Speaker":
        """A new speaker at `face` (3,), whose mixture is padded to `room` components."""
        mean = torch.tensor([*face[:2], 0, 0], dtype=torch.float64)
        root = torch.diag(face[2] * mean.new_tensor(_FIRST_SPREAD))
        weights = torch.eye(room, dtype=mean.dtype)[0]
        mixture = Mixture(weights, mean.expand(room, -1), root.expand(room, -1, -1))
        return cls(mixture, float(face[2]), colours, colours, time)

    @property
    def mouth(self) -> np.ndarray:
        """(2,): the mean of the heaviest component."""
        return self.mixture.mean.numpy()[self.mixture.weights.numpy().argmax(), :2]

    @property
    def spread(self) -> float:
        """The root mean square distance of the mixture from `mouth`."""
        weights, mean, root = (part.numpy() for part in self.mixture)
        squares = np.square(mean[:, :2] - self.mouth).sum(1) + np.square(root[:, :2]).sum((1, 2))
        return float(np.sqrt(weights @ squares))

    def see(self, face: np.ndarray, colours: np.ndarray | None, time: float) -> None:
        """Take `face` (3,) as this speaker's own."""
        self.size += _LEARNING * (face[2] - self.size)
        if self.colours is not None and self.portrait is not None and colours is not None:
            self.portrait = self.portrait + (colours - self.portrait) / (self.sightings + 1)
            self.colours = self.colours + _LEARNING * (colours - self.colours)
        self.last_seen, self.sightings = time, self.sightings + 1
