# Shared by the quick and induction presets.
kind: static
name: quick
epochs: 700
monitor_every: 40
threshold_learning_rate: 0.04
warm_start: true
actor:
  network: guided
  width: 48
  bound: 1.0
  variance_power: 1.0
  stress: 1.25
  learning_rate: 2.5e-2
  decay: 0.9944
  tail_paths: 300
  max_paths: 4096
