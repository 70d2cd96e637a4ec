defaults: [nll, _self_]

prepare: dswtorch.training.unsupervised:replace_truth  # never reads the truth
