# One call. With more days than the contract it keeps its strike, and is sold when the contract ends.
defaults:
  - stock
  - _self_

call:
  kind: call
  days: 84
  moneyness: 1.0
  cost: null  # null: transaction_cost
  quadratic_cost: 0.0
  min_position: null
  max_position: null
