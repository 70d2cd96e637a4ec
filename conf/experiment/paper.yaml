# @package _global_
# Schymura and Kolossa (2019) as written: a logistic function of SNR and symmetry, fitted to the
# Dirichlet oracle by cross-entropy and SGD, in a filter whose noise is fixed.
defaults:
  - override /network: logistic
  - override /objective: cross_entropy

features: [audio.snr_db, video.symmetry]
model:
  learn_noise: false
steering:
  safe: false
  reject: false
  mask: false
  innovation: false
  history: false
  direction: false
  correction: false
  motion: false
  calibration: false
batch:
  window: 450
optimizer:
  name: sgd
  lr: 0.2
  weight_decay: 0.0
augmentation: null
trainer:
  max_epochs: 5
