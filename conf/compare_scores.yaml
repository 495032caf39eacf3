defaults:
  - command
  - trainer/critic@critic: paper
  - _self_

alpha: 0.95
days: 14
volatility: 0.2
offset: 40.0
epochs: 30
seed: 0

# The paper's critic, on one of its 14-day groups and with smaller batches.
critic:
  groups: 1
  paths: 16384
  batch: 256
