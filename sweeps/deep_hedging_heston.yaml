# @package _global_
# Buehler, Gonon, Teichmann and Wood: a 30-day call, hedged with the stock and a variance swap.
defaults:
  - published
  - override /market: heston
  - override /hedges: variance_swap
  - _self_

market: {days_per_year: 365, theta: 0.04, kappa: 1.0, xi: 2.0, rho: -0.7}
contract:
  days: 30
hedges:
  variance_swap: {accrues: variance}

hydra:
  sweeper:
    params:
      +sweeps/heston_cases: cvar50,cvar99,cvar99_with_costs
