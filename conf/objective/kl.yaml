defaults: [tracking, _self_]

loss: kl  # the Kullback-Leibler divergence from the oracle's weights
