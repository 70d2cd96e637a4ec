path: ???  # a sequence table, or a folder of them, with or without train/, val/ and test/
val_share: 0.2  # of the groups, held out where there is no val/; 0 validates on the training data
by_group: true  # false holds out that share of the files instead
