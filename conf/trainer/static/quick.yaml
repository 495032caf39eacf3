# Shared by the quick and induction presets.
kind: static
name: quick
epochs: 104
monitor_every: 8
threshold_learning_rate: 0.03
warm_start: true
steps: 12
batch: 500
averaging: true
actor:
  network: guided
  width: 48
  bound: 1.0
  variance_power: 1.0
  stress: 1.25
  learning_rate: 1.2e-2
  decay: 0.998
  tail_paths: 1000
  max_paths: 22000
