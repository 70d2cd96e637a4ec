# One direction, with the constants of Schymura and Kolossa (2019).
target: [azimuth_deg]  # the truth's columns
motion:  # constant velocity, which the network may damp
  _target_: dswtorch.DampedVelocity
  dims: 1
  noise: 0.3
  learn_noise: ${..learn_noise}
sensor:  # for every stream
  _target_: dswtorch.RotatingVector
  noise: 0.01
  learn_noise: ${..learn_noise}
  measurement: [azimuth_deg]  # the stream's columns
streams: {}  # where one differs: +model.streams.video.noise=0.001
alike: false  # true: all streams share one sensor, and training shuffles them
prior:  # the position's mean is replaced by the first measurement
  mean: 0.0
  variance: 1.0
learn_noise: true
iterations: 1
backend: auto
