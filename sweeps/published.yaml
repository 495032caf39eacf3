# @package _global_
# What the three published benchmarks share.
objective: static
transaction_cost: 0.0
observe_pnl: true
perturb_starts: false
evaluation:
  paths: 1000000
  resamples: 20
trainer:
  static:
    epochs: 80
    optimizer: adam
    monitor_every: 20
    batch: 1000
    actor: {width: 32, tail_paths: 2000, max_paths: 60000, learning_rate: 0.015, decay: 0.9975}

hydra:
  mode: MULTIRUN
