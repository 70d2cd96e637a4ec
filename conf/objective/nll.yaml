defaults: [tracking, _self_]

loss: nll  # the truth's negative log-likelihood under the track
