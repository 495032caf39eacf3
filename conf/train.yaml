defaults:
  - _self_
  - command
  - market: banks
  - contract: call
  - scoring: log
  - pricer: quick
  - trainer: quick
  - sweeps: null

alpha: 0.95
objective: dynamic
transaction_cost: 0.001
seed: 0

evaluation:
  paths: 10000
  seed: 0  # apart from `seed`, so that all runs are judged on the same paths
  resamples: 200
  monitor_paths: 2048

name: null
overwrite: false
compile: false
checkpoint_seconds: 30.0
