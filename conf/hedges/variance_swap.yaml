defaults:
  - stock
  - _self_

variance_swap:
  kind: variance_swap
  accrues: returns
  cost: null  # null: transaction_cost
  quadratic_cost: 0.0
  min_position: null
  max_position: null
