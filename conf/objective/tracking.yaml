loss: tracking  # the RMSE through the unrolled filter
oracle_epochs: 0  # so many first epochs learn the oracle's weights instead
alpha: 1.1  # of the Dirichlet oracle
prepare: null  # a function that gives the tables their targets
