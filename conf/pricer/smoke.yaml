kind: residual
paths: 3000
width: 16
steps: 150
batch: 1024
learning_rate: 5.0e-3
