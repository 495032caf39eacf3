# Each setting is one number, or a list with one for each asset.
stock:
  kind: stock
  cost: null  # null: transaction_cost
  quadratic_cost: 0.0
  min_position: null
  max_position: null
