# @package _global_
# Two networks turn rendered pictures and sound into observations and reliability features, and
# learn through the filter: once with dynamic weights, once with fixed ones. It reads no tables.
task: dswtorch.speakers.encoders.experiment:compare_encoders
encoders:
  train: 48  # scenes
  val: 8
  test: 24
  seconds: 8.0

batch:
  size: 6
  window: 24
  per_epoch: 50
optimizer:
  name: adamw
  lr: 0.01
trainer:
  max_epochs: 8
