defaults:
  - command
  - price_file
  - _self_

run: ???
output_dir: null  # the one that holds the run
days_left: null
shares: null
strike: null
written_on: null
expires_on: null
trades: null
risk_paths: null
position: null
options: 1.0
written_at: null
json: false
