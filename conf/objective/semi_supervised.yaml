defaults: [nll, _self_]

prepare: dswtorch.training.unsupervised:complete_truth  # only where the truth is missing
