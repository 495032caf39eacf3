kind: residual
paths: 400000
width: 32
steps: 6000
batch: 4096
learning_rate: 5.0e-3
