# One speaker, by the extended Kalman filter with dynamic stream weights.
name: dsw
smooth: false  # true uses later rows too; false gives what a live system would have known
