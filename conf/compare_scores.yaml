defaults:
  - command
  - trainer/critic@critic: paper
  - _self_

alpha: 0.95
days: 28
volatility: 0.2
offset: 40.0
epochs: 30
seed: 0

# The paper's critic, on two of its 14-day groups and with smaller batches.
critic:
  groups: 2
  paths: 8192
  batch: 256
