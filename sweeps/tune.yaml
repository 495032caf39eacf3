# @package _global_
# Optuna tunes the static trainer, on paths that are not the test's. It needs pip install ".[tune]".
defaults:
  - override /hydra/sweeper: optuna
  - _self_

objective: static
metric: risk

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 2
    sampler:
      seed: 0
    params:
      trainer.static.actor.learning_rate: tag(log, interval(0.003, 0.05))
      trainer.static.actor.width: choice(16, 32, 48)
      trainer.static.smoothing: interval(0.1, 1.0)
