# Simulated azimuths, with bursts of noise, outliers and gaps.
train: 400  # sequences
val: 40
test: 40
streams: 2
seconds: 30.0
rate: 15.0  # steps a second
seed: 0
