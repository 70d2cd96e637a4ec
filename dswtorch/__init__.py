"""Differentiable extended Kalman filtering with dynamic stream weights.

The names in `__all__` are the public interface. Every module below this one is private.
"""

from typing import TYPE_CHECKING

from dswtorch.data.table import Table, read_table
from dswtorch.errors import InputError, InputWarning, SlowPathWarning
from dswtorch.filters.dswekf import DSWEKF
from dswtorch.filters.gaussian import Gaussian, Track
from dswtorch.filters.weighting import GateWeights, SoftmaxWeights, StepContext
from dswtorch.lazy import on_first_use as _on_first_use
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
from dswtorch.models.satellites import Pseudorange, Receiver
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
from dswtorch.models.vehicles import Compass, RangeBearing, Unicycle
from dswtorch.multitarget.jpdaf import DSWJPDAF, Tracks
from dswtorch.multitarget.streams import Scans, Stream
from dswtorch.tracking.checkpoint import load, save
from dswtorch.tracking.tracker import Tracker
from dswtorch.tracking.untrained import adaptive
from dswtorch.weights.networks import GRU, LSTM, MLP, Logistic
from dswtorch.weights.oracles import dirichlet_oracle, gaussian_oracle

if TYPE_CHECKING:
    from dswtorch.evaluation.interface import evaluate
    from dswtorch.evaluation.studies.interface import ablate, study
    from dswtorch.tracking.export import export
    from dswtorch.training.interface import TrackerData, train
    from dswtorch.training.module import TrackerTraining

# These bring Lightning, Hydra or matplotlib, so each is imported when it is first used.
_LAZY = {
    "ablate": "evaluation.studies.interface",
    "evaluate": "evaluation.interface",
    "export": "tracking.export",
    "study": "evaluation.studies.interface",
    "train": "training.interface",
    "TrackerData": "training.interface",
    "TrackerTraining": "training.module",
}
__getattr__, __dir__ = _on_first_use(__name__, _LAZY)

__version__ = "0.2.0"

__all__ = [
    "DSWEKF",
    "DSWJPDAF",
    "GRU",
    "LSTM",
    "MLP",
    "Bearing",
    "Compass",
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
    "Logistic",
    "Motion",
    "PinholeCamera",
    "Position",
    "Pseudorange",
    "RandomWalk",
    "Range",
    "RangeBearing",
    "Receiver",
    "RotatingVector",
    "Scans",
    "Sensor",
    "SlowPathWarning",
    "SoftmaxWeights",
    "StepContext",
    "Stream",
    "Table",
    "TimeDifference",
    "Track",
    "Tracker",
    "TrackerData",
    "TrackerTraining",
    "Tracks",
    "Unicycle",
    "ablate",
    "adaptive",
    "circular_rmse",
    "dirichlet_oracle",
    "evaluate",
    "export",
    "gaussian_oracle",
    "load",
    "read_table",
    "save",
    "study",
    "train",
]
