# @package _global_
# Do the scores differ? One GARCH asset without costs, where each hedge's dynamic risk is exact.
defaults:
  - override /market: heston_nandi
  - override /pricer: analytic
  - _self_

transaction_cost: 0.0
contract:
  days: 63
evaluation:
  paths: 1000

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      trainer.dynamic.states: 1024,16384
      seed: 0,1,2,3,4
      alpha: 0.95,0.99
      scoring: log,power03,arcsinh,arctan,rational,arcsin
