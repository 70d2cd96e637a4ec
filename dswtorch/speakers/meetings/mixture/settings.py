"""What a user may choose about the mixture tracker."""

import math
from dataclasses import dataclass

from dswtorch.errors import InputError


@dataclass(frozen=True)
class MixtureSettings:
    """conf/tracker/mixture.yaml explains each of these."""

    appearance_weight: float = 1.0
    audio_weight: float = 0.3
    face_weight: float = 5.0
    agility: float = 1.0
    samples: int = 48
    components: int = 3
    confirm_faces: int = 5
    patience_s: float = 2.0

    def __post_init__(self) -> None:
        for name, least, most in (
            ("appearance_weight", 0, 1e6),
            ("audio_weight", 0, 1e6),
            ("face_weight", 0, 1e6),
            ("agility", 0.01, 100),
            ("samples", 24, 1000),
            ("components", 1, 10),
            ("confirm_faces", 1, math.inf),
            ("patience_s", 0, 60),
        ):
            if not least <= getattr(self, name) <= most:
                raise InputError(
                    f"tracker.{name}: expected {least:g} to {most:g}, not {getattr(self, name)}"
                )
