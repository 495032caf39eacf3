defaults:
  - command
  - price_file
  - fit
  - _self_

name: null
tickers: null
seed: 0
