_target_: lstm
hidden: 64
