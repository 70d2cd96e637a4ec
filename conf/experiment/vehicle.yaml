# @package _global_
# Odometry, satellite fixes and a compass. Most of the gain is in calibrating them.
defaults:
  - override /data: tables
  - override /model: vehicle
  - override /network: constant

data:
  val_share: 0.0  # a few logs are all needed, and the training is too short to need stopping
features: []
steering:
  correction: false
floor:  # errors last, so innovations would make the noise seem far smaller than it is
  agility: [1.0]
  damping: [0.0]
  noise: [1.0, 100.0]
  reliance: 0.0
  reach: 30.0
  patience: 180.0  # beside a building, fixes can be far off for two minutes
batch:
  size: 4
  window: 2000
  per_epoch: 60
optimizer:
  name: adamw
  lr: 0.012
  weight_decay: 0.01
log_augmentation:
  strays: 0.5
trainer:
  max_epochs: 5
