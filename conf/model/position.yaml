# A position in the plane, from streams that each measure it.
target: [x, y]
motion:
  _target_: dswtorch.DampedVelocity
  dims: 2
  noise: 1.0
  learn_noise: ${..learn_noise}
sensor:
  _target_: dswtorch.Position
  dims: 2
  noise: 1.0
  learn_noise: ${..learn_noise}
  measurement: [x, y]
streams: {}
alike: false
prior:
  mean: 0.0
  variance: 100.0
learn_noise: true
iterations: 1
backend: auto
