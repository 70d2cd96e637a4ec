# Every setting of `dswtorch train` also applies here, to each fold: network=mlp, experiment=uwb, ...
defaults:
  - train
  - _self_
  - override data: tables

output_dir: null    # needed; the same command again goes on where it stopped
methods: all        # all, standard, or a list: [learned,ekf,ekf_tuned,qian]
folds: null         # null leaves out each group in turn; a number deals the groups into so many
jobs: null          # folds at a time; null is one for each core
overwrite: false    # throw away the runs in output_dir, and start again
