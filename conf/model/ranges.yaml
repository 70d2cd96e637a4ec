# A position in the plane, from ranges to anchors.
target: [x, y]
motion:
  _target_: dswtorch.DampedVelocity
  dims: 2
  noise: 1.0
  learn_noise: ${..learn_noise}
sensor:
  _target_: dswtorch.Range
  dims: 2
  noise: 0.02
  learn_noise: ${..learn_noise}
  learn_offset: false
  learn_scale: true
  measurement: [range]
  geometry_columns: [x, y, z]
streams: {}
alike: true
prior:
  mean: 0.0
  variance: [100.0, 100.0, 1.0, 1.0]
learn_noise: true
iterations: 2
backend: auto
