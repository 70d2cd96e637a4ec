defaults: [tracking, _self_]

# The logarithm of the mean error, for sequences whose errors differ widely in size. Being clearly
# worse than the floor costs extra.
loss: relative
