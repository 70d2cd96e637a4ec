# With --multirun, each job of the sweep becomes a Slurm job. Needs the `cluster` extra.
defaults:
  - submitit_slurm

partition: null  # the cluster's default
timeout_min: 240
nodes: ${trainer.num_nodes}
tasks_per_node: ${trainer.devices}  # Lightning wants one task for each device
cpus_per_task: 2
mem_gb: 8
gpus_per_node: null  # with trainer.accelerator=gpu, as many as trainer.devices
max_num_timeout: 10  # a job that runs out of time is queued again; it needs resume=true
