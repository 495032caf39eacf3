# @package _global_
# Carbonneau and Godin, several hedging instruments: a one-year put under jumps, sold and bought.
defaults:
  - published
  - override /market: merton
  - override /contract: put
  - _self_

market:
  rate: 1.1904761904761905e-04  # 0.03 a year
  drift: 0.081093  # 0.111093 in all
  volatility: 0.132288

hydra:
  sweeper:
    params:
      +sweeps/merton_cases: options_monthly,stock_daily
      contract.quantity: 1,-1
