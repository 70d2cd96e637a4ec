# @package _global_
# The reliability network of tracker=jpdaf learns through the association, on rendered meetings.
# It reads no tables, and writes weights.pt for tracker.weights=.
task: dswtorch.speakers.meetings.jpdaf.learning:learn_weights
meetings:
  train: 32  # seeds 0, 1, ... are rendered
  val: 4
  seconds: 12.0

batch:
  size: 24
  window: 40
  per_epoch: 20
optimizer:
  name: adamw
  lr: 0.02
  weight_decay: 0.05
  clip: null  # each judge's gradient is clipped by itself
trainer:
  max_epochs: 6
