# @package _global_
# Ranges to ultra-wideband anchors. A few runs are easy to overfit, so little is learned: one
# sensor for all anchors, the latency, and a small network that sees only how the ranges behave.
defaults:
  - override /data: tables
  - override /model: ranges
  - override /network: mlp

data:
  by_group: false  # with two groups, that would take half of the runs
features: []
network:
  hidden: 16
steering:
  correction: false
  latency: true
batch:
  window: 1500  # in short ones, settling from the start would outweigh tracking
  per_epoch: 50
optimizer:
  lr: 0.01
augmentation: null
trainer:
  max_epochs: 6
