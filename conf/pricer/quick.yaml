kind: residual
paths: null  # by how noisy they are
width: 32
steps: null  # a few of SOAP's. A number gives that many of Adam's
batch: 4096
learning_rate: 5.0e-3
