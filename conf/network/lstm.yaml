_target_: lstm
hidden: 48
