# Shared by the quick and induction presets.
kind: static
name: quick
epochs: 64
monitor_every: 4
threshold_learning_rate: 0.03
warm_start: true
steps: 14
batch: 420
actor:
  network: guided
  width: 48
  bound: 1.0
  variance_power: 1.0
  stress: 1.25
  learning_rate: 1.0e-2
  decay: 0.9965
  tail_paths: 1000
  max_paths: 22000
