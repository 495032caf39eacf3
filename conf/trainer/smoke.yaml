# @package _global_
# Seconds: it shows that everything runs, and learns next to nothing.
defaults:
  - quick@trainer
  - override /pricer: smoke
  - _self_

trainer:
  dynamic:
    name: smoke
    epochs: 2
    monitor_every: 1
    actor: {width: 16, max_paths: 128}
    critic: {width: 16, paths: 128, batch: 64, first_steps: 2, steps: 2, target_period: 2}
  static:
    name: smoke
    epochs: 2
    steps: 2
    monitor_every: 1
    actor: {width: 16, max_paths: 256}
