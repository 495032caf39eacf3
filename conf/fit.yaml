# What every command that fits a market takes.
model: heston_nandi
premium_shrinkage: null  # from 0 to 1; null: the model's own
synchronize: false

rates: null
rate: null
rate_unit: null
rate_column: null
