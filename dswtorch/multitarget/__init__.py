"""Several targets of any kind: association, the JPDAF, mixture densities and scores."""
