defaults:
  - data: null      # null is the test split of the data that the checkpoint was trained on
  - _self_

checkpoint: ???     # null is the one that comes with dswtorch
methods: standard   # standard, all (also tunes the rivals, in minutes), or a list: [learned,ekf,qian]
output_dir: outputs/evaluation_${now:%Y-%m-%d_%H-%M-%S}
overwrite: false
trust_code: false   # let the checkpoint import models of your own

# In place of a checkpoint, the tracks of several speakers:
tracks: null        # a file from `dswtorch track`
truth: null         # a folder with truth.csv or truth_pixels.csv
