defaults:
  - _self_
  - data: simulator
  - model: azimuth
  - network: lstm
  - objective: tracking
  - trainer: default
  - experiment: null

task: null  # an experiment may name a function that trains something other than a tracker
seed: 0
output_dir: null  # by default a new folder under outputs/
resume: false  # go on with the run in output_dir; give the same overrides again
patience: 15  # stop after so many epochs without a better validation error
features: null  # the reliability columns to use, such as [audio.snr_db]; null takes all

steering:  # what the network sees and sets
  safe: true  # steer a filter that the floor keeps in bounds; false is the paper's open loop
  reject: true  # a class "trust none", so that the weights may sum to less than 1
  mask: true  # leave missing streams out of the softmax
  innovation: true  # a stream's weight falls as it disagrees with the prediction
  history: true  # see how the measurements move and differ, not only the reliability columns
  direction: true  # see the azimuth itself, and so learn a rig's own errors
  correction: true  # correct each measurement
  motion: true  # set the process noise and the damping at each step
  calibration: true  # widen the reported covariance to fit the real error
  latency: false  # learn how late the measurements are, and report that far ahead
  turn: false  # learn by how much a cluster of anchors is turned against the truth's axes
  set_hidden: 24  # the width of the network that weighs the rows of a set
  error_seconds: 0.0  # for how long a measurement's error lasts; closer reports share its weight

floor:  # the untrained bank of filters that the network departs from; `adaptive` is this alone
  # Each member's factor on the process noise, and the rate a second at which its velocity fades.
  agility: [3.0e-6, 3.0e-5, 2.0e-4, 4.0e-3, 0.02, 0.03, 0.15, 1.0, 6.0, 30.0, 200.0, 1500.0]
  damping: [0.0, 30.0, 0.0, 0.0, 0.0, 5.0, 0.1, 0.2, 0.3, 0.3, 0.4, 1.0]
  # The least and the most factor on a stream's variance. A least of null is 1e-8 where streams
  # measure the position itself, and otherwise 0.3.
  noise: [null, 1.0e+8]
  reliance: 0.2  # how far the steered filter takes over the floor's noise and agility; learned unless 0
  reach: 8.0  # how many of the floor's deviations it may stray while no stream confirms it
  most_share: 1.0  # its largest part in the trained track; little data overrates it
  patience: 0.0  # the most seconds for which it holds out on a control, against streams that refute it

batch:
  size: 16  # windows in one step, over all processes
  window: 300  # steps in a window, which is as far as gradients reach
  per_epoch: 100

optimizer:
  name: muon  # or adamw, or sgd
  lr: 0.012
  weight_decay: 0.1
  clip: 1.0  # the largest gradient norm

augmentation:  # the chance of each change to a training window; null for none
  reverse: 0.5  # play it backwards
  mirror: 0.5  # swap left and right (this and the next three: azimuths only)
  turn: 0.1  # turn it to anywhere on the circle
  pause: 0.1  # slow or stop the target
  jump: 0.04  # move the target at once by 45° to 140°
  pace: 0.3  # stretch or squeeze time
  outliers: 0.15  # a still rival captures a stream in bursts
  noise: 0.1  # a stream is noisier, and offset
  gaps: 0.2  # a stream is missing in bursts
  drop_stream: 0.05  # a stream is missing throughout
  drop_features: 0.1  # the reliability columns are missing, as on another rig
  shift_features: 0.7  # they read high or low, as for another speaker

log_augmentation:  # in its place, for a model with sets or a control
  drop_control: 0.0  # the control is missing throughout; at 0, the floor tracks where it is
  drop_members: 0.0  # up to half of a set's members are missing
  reflections: 0.0  # members' first numbers are too long in spells, and their cn0, snr_db or rssi low
  strays: 0.0  # a stream that measures the position is off for a spell
  detour: 90.0  # either by up to so much
  gain_db: 0.0  # cn0, snr_db and rssi read up to so much high or low, as on another receiver
