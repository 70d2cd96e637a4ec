"""Motion and sensor models. Private: import from `dswtorch` itself."""

from dswtorch.models import motion, satellites, sensors, vehicles

# The models that a checkpoint may name without being trusted to run code.
BUILT_IN: tuple[type, ...] = (
    motion.ConstantAcceleration,
    motion.ConstantVelocity,
    motion.CoordinatedTurn,
    motion.DampedVelocity,
    motion.LinearMotion,
    motion.RandomWalk,
    satellites.Pseudorange,
    satellites.Receiver,
    sensors.Bearing,
    sensors.LinearSensor,
    sensors.PinholeCamera,
    sensors.Position,
    sensors.Range,
    sensors.RotatingVector,
    sensors.TimeDifference,
    vehicles.Compass,
    vehicles.RangeBearing,
    vehicles.Unicycle,
)
