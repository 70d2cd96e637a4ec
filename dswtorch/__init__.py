"""Differentiable extended Kalman filtering with dynamic stream weights.

The names in `__all__` are the public interface. Every module below this one is private.
"""

from dswtorch.data.table import Table, read_table
from dswtorch.errors import InputError, InputWarning
from dswtorch.filters.dswekf import DSWEKF
from dswtorch.filters.gaussian import Gaussian, Track
from dswtorch.filters.weighting import GateWeights, SoftmaxWeights, StepContext
from dswtorch.metrics import circular_rmse
from dswtorch.models.motion import (
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    DampedVelocity,
    LinearMotion,
    Motion,
    RandomWalk,
)
from dswtorch.models.sensors import (
    Bearing,
    LinearSensor,
    PinholeCamera,
    Position,
    Range,
    RotatingVector,
    Sensor,
    TimeDifference,
)
from dswtorch.tracking.checkpoint import load
from dswtorch.tracking.tracker import Tracker
from dswtorch.weights.oracles import dirichlet_oracle, gaussian_oracle

__version__ = "0.1.0"

__all__ = [
    "DSWEKF",
    "Bearing",
    "ConstantAcceleration",
    "ConstantVelocity",
    "CoordinatedTurn",
    "DampedVelocity",
    "GateWeights",
    "Gaussian",
    "InputError",
    "InputWarning",
    "LinearMotion",
    "LinearSensor",
    "Motion",
    "PinholeCamera",
    "Position",
    "RandomWalk",
    "Range",
    "RotatingVector",
    "Sensor",
    "SoftmaxWeights",
    "StepContext",
    "Table",
    "TimeDifference",
    "Track",
    "Tracker",
    "circular_rmse",
    "dirichlet_oracle",
    "gaussian_oracle",
    "load",
    "read_table",
]
