defaults:
  - command
  - price_file
  - fit
  - _self_

run: null  # null: calibrate, and train for this very contract
train: []  # that training's overrides. The command gathers train's keys here
model: gjr
output_dir: null  # the one that holds the run, or else outputs

# The term sheet.
kind: null  # typed as contract=
shares: null
options: 1.0
side: null  # sold or bought
written_on: null
expires_on: null
days_left: null
exchange: null
written_at: null
strike: null
barrier: null
cash: null
coupon: null
coupon_level: null
call_level: null
principal: null
option: null
knock: null
watched: null
underlying: null
observations: null

position: null
trades: null
# Needed only where that file is unclear.
trade_date: null
trade_symbol: null
trade_quantity: null
trade_side: null
trade_words: null
trade_names: null

risk_paths: null
json: false
