defaults: [tracking, _self_]

oracle_epochs: 3
