# @package _global_
defaults:
  - override /hedges: options
  - _self_

market:
  kind: merton_implied
trade_every: 21
hedges:
  stock: {min_position: 0.0, max_position: 0.0}
trainer:
  static:
    epochs: 40
    steps: 32
    actor: {tail_paths: 1000}
