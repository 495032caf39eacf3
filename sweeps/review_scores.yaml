# @package _global_
# Do the scores differ when the risk is reviewed monthly? One GARCH asset, with costs.
defaults:
  - override /market: heston_nandi
  - override /pricer: analytic
  - _self_

review_every: 21
contract:
  days: 63
trainer:
  static:
    epochs: 10

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2,3,4
      scoring: log,power03,arcsinh,arctan,rational,arcsin
