path: ???  # a sequence table, or a folder of them, with or without train/, val/ and test/
val_share: 0.2  # of the groups, held out where there is no val/
