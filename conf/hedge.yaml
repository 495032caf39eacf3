defaults:
  - command
  - price_file
  - _self_

run: ???
output_dir: null  # the one that holds the run
days_left: ???
position: null
options: 1.0
written_at: null
json: false
