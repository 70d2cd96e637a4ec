"""The one Lightning loop, for any task: its Trainer, optimiser, checkpoints and display."""
