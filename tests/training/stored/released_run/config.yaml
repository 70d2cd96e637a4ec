seed: 0
output_dir: run
resume: false
patience: 15
features: null
steering:
  reject: true
  mask: true
  innovation: true
  history: true
  direction: true
  correction: true
  motion: true
  calibration: true
  latency: false
batch:
  size: 4
  window: 40
  per_epoch: 3
optimizer:
  name: adamw
  lr: 0.012
  weight_decay: 0.1
  clip: 1.0
augmentation:
  reverse: 0.5
  mirror: 0.5
  turn: 0.15
  pause: 0.2
  jump: 0.08
  pace: 0.5
  outliers: 0.15
  noise: 0.15
  gaps: 0.2
  drop_stream: 0.05
  drop_features: 0.15
  shift_features: 0.7
data:
  train: 5
  val: 2
  test: 2
  streams: 2
  seconds: 4.0
  rate: 15.0
  seed: 0
model:
  target:
  - azimuth_deg
  motion:
    _target_: dswtorch.DampedVelocity
    dims: 1
    noise: 0.3
    learn_noise: true
  sensor:
    _target_: dswtorch.RotatingVector
    noise: 0.01
    learn_noise: true
    measurement:
    - azimuth_deg
  streams: {}
  alike: false
  prior:
    mean: 0.0
    variance: 1.0
  learn_noise: true
  iterations: 1
  backend: auto
network:
  _target_: logistic
objective:
  loss: tracking
  oracle_epochs: 0
  alpha: 1.1
  prepare: null
trainer:
  max_epochs: 2
  accelerator: cpu
  devices: 1
  num_nodes: 1
  log_every_n_steps: 10
