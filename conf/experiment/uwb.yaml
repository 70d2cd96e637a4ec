# @package _global_
# Ranges to ultra-wideband anchors. A few runs are easy to overfit, so the network is small.
defaults:
  - override /data: tables
  - override /model: ranges
  - override /network: logistic

steering:
  correction: false
  latency: true
batch:
  size: 16
  window: 600
  per_epoch: 50
augmentation:
  reverse: 0.0  # would turn the latency round
  pace: 0.0
  noise: 0.0
  drop_stream: 0.0
trainer:
  max_epochs: 10
