defaults:
  - command
  - price_file
  - _self_

rules: null  # hedges of your own, as desk.StopLoss
run: ???
output_dir: null  # the one that holds the run
burn_in: 60
stride: 21
resamples: 1000
