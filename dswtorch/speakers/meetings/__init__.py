"""Several speakers: what is measured of them, and their tracks."""
