kind: residual
paths: 2000000
width: 64
steps: 20000
batch: 8192
learning_rate: 5.0e-3
