"""Several speakers by Gaussian mixtures in the picture."""
