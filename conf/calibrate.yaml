defaults:
  - command
  - price_file
  - _self_

name: null
tickers: null
rates: null
rate: null
rate_unit: null
rate_column: null
seed: 0
