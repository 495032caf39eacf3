# The paper's appendix. Its networks see the root of h / h̄, as those behind the paper's figures did.
defaults:
  - critic@dynamic.critic: paper
  - _self_

dynamic:
  kind: actor_critic
  name: paper
  epochs: 400
  monitor_every: 10
  actor_steps: 3
  gradient: likelihood_ratio
  noise: 1.0e-3
  actor:
    network: paper
    width: 256
    bound: 2.0
    variance_power: 0.5
    stress: 1.0
    learning_rate: 2.5e-3
    decay: 0.997
    tail_paths: 2048
    max_paths: 10000000

static:
  kind: static
  name: paper
  epochs: 2000
  monitor_every: 10
  threshold_learning_rate: 2.5e-2
  warm_start: false
  steps: 1
  batch: 1
  averaging: false
  actor:
    network: paper
    width: 256
    bound: 2.0
    variance_power: 0.5
    stress: 1.0
    learning_rate: 2.5e-5
    decay: 0.998
    tail_paths: 2048
    max_paths: 10000000
