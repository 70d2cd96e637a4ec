# @package _global_
# Ranges to ultra-wideband anchors. A few runs are easy to overfit, so little is learned: one
# sensor for all anchors, the latency, the anchors' turn, and a small network that sees only the floor.
defaults:
  - override /data: tables
  - override /model: ranges
  - override /network: mlp

data:
  by_group: false
  val_share: 0.0  # every run is needed, and the training is too short to need stopping
features: []
network:
  hidden: 16
steering:
  history: false
  correction: false
  latency: true
  turn: ${.safe}
floor:
  agility: [1.0]
  damping: [0.1]
batch:
  size: 8
  window: 600  # in short ones, settling from the start would outweigh tracking
  per_epoch: 50
optimizer:
  lr: 0.01
  weight_decay: 1.0
augmentation: null
trainer:
  max_epochs: 4
