"""Many trainings, each with its scoring: the cross-validation and the ablation."""
