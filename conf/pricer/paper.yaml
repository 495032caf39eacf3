# Ten billion paths: this needs a GPU.
kind: paper
states: 100000
paths: 100000
epochs: 1000
batch: 512
learning_rate: 1.0e-3
weight_decay: 1.0e-4
plateau_patience: 20
stopping_patience: 250
