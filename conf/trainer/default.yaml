# Arguments of lightning.Trainer; add others with +trainer.NAME=VALUE.
max_epochs: 11
accelerator: cpu  # or gpu
devices: 1  # processes on each node
num_nodes: 1
log_every_n_steps: 10
