defaults: [tracking, _self_]

loss: cross_entropy  # with the oracle's weights
