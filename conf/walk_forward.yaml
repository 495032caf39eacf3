# It takes train's keys too. The market is fitted anew for each basket and period.
defaults:
  - train
  - price_file
  - fit
  - _self_

model: gjr
objective: static
contract:
  days: 63

baskets: null  # as A,B,C;D,E. null: all assets as one basket
fit_years: 10
refit_years: 2
stride: 5
resamples: 1000
cell: null
