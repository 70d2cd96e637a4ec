# One speaker, by the extended Kalman filter with dynamic stream weights.
name: dsw
