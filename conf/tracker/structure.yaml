# One speaker, with no checkpoint: a model learned from the input itself says whom to trust.
name: structure
mode: smooth  # use later steps too; or filter, frame (each step alone), fusion (trust every stream)
resolution_deg: 1.0  # the width of a cell of the grid
passes: 30  # of EM, at most
