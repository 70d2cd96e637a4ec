# @package _global_
# Satellites in cities. One network weighs each pseudorange in the light of the others.
defaults:
  - override /data: tables
  - override /model: pseudoranges
  - override /network: constant

data:
  val_share: 0.0  # a few logs are all needed, and the training is too short to need stopping
features: [pseudoranges.cn0, pseudoranges.elevation_deg]
steering:
  correction: false
  set_hidden: 16
  error_seconds: 1.0
floor:  # errors last, so innovations would make the noise seem far smaller than it is
  agility: [1.0]
  damping: [0.0]
  noise: [1.0, 100.0]
  reliance: 0.0
  reach: 30.0
  most_share: 0.5  # for other cities and receivers; use 1 for those trained on
objective:
  loss: relative
batch:
  size: 8
  window: 130
  per_epoch: 50
optimizer:
  name: adamw
  lr: 0.02
  weight_decay: 0.01
log_augmentation:
  drop_control: 0.8
  drop_members: 0.3
  reflections: 0.5
  gain_db: 4.0
trainer:
  max_epochs: 3
