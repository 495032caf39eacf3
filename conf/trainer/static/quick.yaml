# Shared by the quick and induction presets.
kind: static
name: quick
epochs: 560
monitor_every: 40
threshold_learning_rate: 0.04
warm_start: true
actor:
  network: guided
  width: 32
  bound: 1.0
  variance_power: 1.0
  stress: 1.25
  learning_rate: 1.0e-2
  decay: 0.9938
  tail_paths: 250
  max_paths: 5000
