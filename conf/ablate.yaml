# Every setting of `dswtorch train` also applies here, and makes the base that the variants change.
defaults:
  - train
  - _self_

output_dir: null    # needed; the same command again goes on where it stopped
seeds: 3            # trainings of each variant
only: null          # some of the variants, such as [no_reject,mlp]; null is all
jobs: null          # trainings at a time; null is one for each core
overwrite: false    # throw away the runs in output_dir, and start again

variants:           # one that changes nothing is skipped; add one with "+variants.small=network.hidden=16"
  oracle_targets: objective=kl
  nll: objective=nll
  no_reject: steering.reject=false
  no_innovation: steering.innovation=false
  fixed_noise: model.learn_noise=false
  no_correction: steering.correction=false
  no_motion: steering.motion=false
  no_augmentation: augmentation=null
  logistic: network=logistic
  mlp: network=mlp
  gru: network=gru
  lstm: network=lstm
