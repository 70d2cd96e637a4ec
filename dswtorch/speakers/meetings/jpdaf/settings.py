"""What a user may set about the multi-speaker tracker."""

import math
from dataclasses import dataclass, fields
from pathlib import Path

from dswtorch.errors import InputError


@dataclass(frozen=True)
class Settings:
    """`conf/tracker/jpdaf.yaml` explains each."""

    weights: str | float | Path = "adaptive"
    smooth: bool = True
    confirm_s: float = 0.2
    patience_s: float = 1.5
    guess_s: float = 4.0
    agility: float = 1.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            if is_number and not 0 < value < math.inf:
                raise InputError(f"tracker.{name} must be a positive number, not {value}")
