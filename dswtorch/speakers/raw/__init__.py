"""Structure inference on raw pictures and sound."""
