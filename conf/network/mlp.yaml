_target_: mlp
hidden: 64
