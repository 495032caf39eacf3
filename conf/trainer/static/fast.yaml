kind: static
name: fast
epochs: null  # until it has converged
monitor_every: 8
threshold_learning_rate: 0.03
warm_start: true
steps: 12
batch: 400
averaging: true
smoothing: 0.4
optimizer: soap
actor:
  network: guided
  width: 32
  bound: 1.0
  variance_power: 1.0
  stress: 1.25
  learning_rate: 0.018
  decay: 0.997
  tail_paths: 600
  max_paths: 14000
