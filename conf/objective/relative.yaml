defaults: [tracking, _self_]

loss: relative  # the logarithm of the mean error, for sequences whose errors differ widely in size
