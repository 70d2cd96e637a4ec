# A ground vehicle on the Earth, from satellites' pseudoranges, with or without odometry.
target: [x, y, z]
control: [odometry.speed, odometry.yaw_rate, pseudoranges.up_x, pseudoranges.up_y, pseudoranges.up_z]
motion:
  _target_: dswtorch.Receiver
  noise: [6.0, 0.05]
  odometry_noise: [1.0e-3, 1.0e-3]
  clock_noise: [0.1, 0.03, 0.001]
  systems: 3
  learn_noise: ${..learn_noise}
sensor: null  # streams other than those below are ignored
streams:
  pseudoranges:
    _target_: dswtorch.Pseudorange
    noise: 2.5
    systems: 3
    learn_noise: ${...learn_noise}
    measurement: [pseudorange]
    geometry_columns: [x, y, z, system=glonass, system=beidou, system=galileo]
    noise_columns: [cn0]
alike: false
prior:  # position, velocity, clock, drift, the systems' offsets, and the last speed
  mean: 0.0
  variance: [1.0e+4, 1.0e+4, 1.0e+4, 25, 25, 25, 1.0e+4, 1.0e+4, 9, 9, 9, 1.0e-12]
learn_noise: true
iterations: 1
backend: auto
