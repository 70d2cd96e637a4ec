loss: tracking  # the RMSE through the unrolled filter
oracle_epochs: 0  # so many first epochs learn the oracle's weights instead
alpha: 1.1  # of the Dirichlet oracle
coverage: 0.95  # the share of the training's rows that the 95 % region is to hold
prepare: null  # a function that gives the tables their targets
