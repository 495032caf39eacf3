kind: residual
paths: 1200000
width: 64
steps: 12000
batch: 8192
learning_rate: 5.0e-3
