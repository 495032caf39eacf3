# @package _global_
# Carbonneau and Godin's equal-risk pricing: a 60-day put, sold and bought.
defaults:
  - published
  - override /market: gbm
  - override /contract: put
  - _self_

market:
  days_per_year: 260
  rate: 7.692307692307693e-05  # 0.02 a year
  drift: 0.0692  # 0.0892 in all
  volatility: 0.1952
contract:
  days: 60

hydra:
  sweeper:
    params:
      contract.quantity: 1,-1
