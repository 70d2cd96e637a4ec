# A robot in the plane, driven by odometry, that sees the range and bearing of known landmarks.
target: [x, y]
control: [odometry.speed, odometry.yaw_rate]
motion:
  _target_: dswtorch.Unicycle
  noise: [1.0e-4, 1.0e-5, 1.0e-3]
  free_noise: [1.0e-3, 0.03]
  learn_odometry: true
  learn_noise: ${..learn_noise}
sensor: null  # streams other than those below are ignored
streams:
  sightings:
    _target_: dswtorch.RangeBearing
    noise: [0.04, 4.0e-4]
    learn_depth: true
    learn_offset: true
    learn_scale: true
    learn_noise: ${...learn_noise}
    measurement: [range, bearing_deg]
    geometry_columns: [x, y]
alike: false
prior:  # x, y, heading, speed, turn rate
  mean: 0.0
  variance: [25.0, 25.0, 3.0, 0.04, 0.1]
learn_noise: true
iterations: 1
backend: auto
