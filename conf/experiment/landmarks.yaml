# @package _global_
# A robot with odometry among landmarks. A short training carries over to other robots.
defaults:
  - override /data: tables
  - override /model: landmarks
  - override /network: constant

data:
  val_share: 0.0  # a few logs are all needed, and the training is too short to need stopping
features: []
steering:
  correction: false
  set_hidden: 8
floor:
  agility: [1.0]
  damping: [0.0]
  noise: [1.0, 100.0]
  reliance: 0.0
  reach: 30.0
batch:
  size: 4
  window: 3000
  per_epoch: 30
optimizer:
  name: adamw
  lr: 0.012
  weight_decay: 0.01
trainer:
  max_epochs: 5
