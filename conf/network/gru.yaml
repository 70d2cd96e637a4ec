_target_: gru
hidden: 32
