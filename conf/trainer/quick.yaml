# The paper's two algorithms, sized and steadied for a laptop.
defaults:
  - static: quick
  - _self_

dynamic:
  kind: actor_critic
  name: quick
  epochs: 40
  monitor_every: 5
  actor_steps: 1
  gradient: pathwise
  noise: 0.0
  actor:
    network: guided
    width: 32
    bound: 0.04
    variance_power: 1.0
    stress: 1.25
    learning_rate: 4.0e-3
    decay: 0.96
    tail_paths: 100
    max_paths: 4096
  critic:
    network: guided
    width: 32
    groups: 18
    paths: 2048
    batch: 256
    first_steps: 48
    steps: 32
    target_period: 16
    final_target_update: false
    learning_rate: 0.15
    decay: 0.9995
    variance_power: 1.0
    stress: 1.25
    centre: true
    match_scores: true
    excess_pace: 20.0
