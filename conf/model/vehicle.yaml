# A vehicle in the plane, driven by odometry, with satellite fixes and a compass.
target: [x, y]
control: [odometry.speed, odometry.yaw_rate]
motion:
  _target_: dswtorch.Unicycle
  noise: [0.1, 0.1, 0.02]
  free_noise: [0.1, 0.01]
  biases: [0.01]  # the compass's
  bias_seconds: 15.0
  learn_odometry: true
  learn_noise: ${..learn_noise}
sensor: null  # streams other than those below are ignored, and one of them is enough
streams:
  gps:
    _target_: dswtorch.Position
    dims: 2
    noise: 50.0
    learn_offset: true  # from the truth's map
    learn_noise: ${...learn_noise}
    measurement: [x, y]
  compass:
    _target_: dswtorch.Compass
    noise: 0.003
    bias_at: 5
    learn_offset: true
    learn_deviation: true
    learn_noise: ${...learn_noise}
    measurement: [heading_deg]
alike: false
prior:  # x, y, heading, speed, turn rate, the compass's bias
  mean: 0.0
  variance: [1.0e+4, 1.0e+4, 10.0, 4.0, 0.1, 0.02]
learn_noise: true
iterations: 1
backend: auto
