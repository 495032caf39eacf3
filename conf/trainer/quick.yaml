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
    network: shared
    width: 32
    groups: 18
    paths: 2048
    batch: 256
    first_steps: 24
    steps: 12
    target_period: 12
    learning_rate: 3.0e-4
    decay: 1.0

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
