defaults:
  - stock
  - _self_

call:
  kind: call
  days: 21
  moneyness: 1.0
  cost: null  # null: transaction_cost
  quadratic_cost: 0.0
  min_position: null
  max_position: null
put:
  kind: put
  days: 21
  moneyness: 1.0
  cost: null  # null: transaction_cost
  quadratic_cost: 0.0
  min_position: null
  max_position: null
