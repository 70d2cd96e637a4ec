# One target, with no training: a bank of robust filters that tunes itself.
name: adaptive
model: null  # a model or an experiment of `train`; null takes checkpoint='s, or one that fits the columns
smooth: false  # true uses later rows too
