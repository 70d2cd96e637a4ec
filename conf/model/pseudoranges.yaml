# A ground vehicle on the Earth, from satellites' pseudoranges, with or without odometry.
# Errors last for seconds, so each variance is some four times that of one row.
target: [x, y, z]
control: [odometry.speed, odometry.yaw_rate, pseudoranges.up_x, pseudoranges.up_y, pseudoranges.up_z]
motion:
  _target_: dswtorch.Receiver
  noise: [20.0, 0.2]
  odometry_noise: [4.0e-4, 4.0e-4]
  clock_noise: [0.4, 0.12, 0.004]
  systems: 3
  coast_seconds: 20.0
  learn_noise: ${..learn_noise}
sensor: null  # streams other than those below are ignored
streams:
  pseudoranges:
    _target_: dswtorch.Pseudorange
    noise: 8.0
    detour: 0.25
    systems: 3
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
