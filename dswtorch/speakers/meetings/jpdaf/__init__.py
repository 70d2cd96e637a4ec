"""Several speakers by the JPDAF."""
