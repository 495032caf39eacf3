# The paper's two algorithms, sized and steadied for a laptop.
dynamic:
  kind: actor_critic
  name: quick
  epochs: 60
  monitor_every: 5
  actor_steps: 1
  gradient: pathwise
  noise: 0.0
  actor:
    network: guided
    width: 32
    bound: 0.05
    learning_rate: 2.0e-3
    decay: 0.98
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
    learning_rate: 0.15
    decay: 0.9995
    centre: true
    match_scores: true
    excess_pace: 20.0

static:
  kind: static
  name: quick
  epochs: 300
  monitor_every: 20
  threshold_learning_rate: 0.04
  warm_start: true
  actor:
    network: guided
    width: 32
    bound: 1.0
    learning_rate: 1.0e-2
    decay: 0.99
    tail_paths: 200
    max_paths: 5000
