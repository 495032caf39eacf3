defaults:
  - command
  - _self_

rules: null  # hedges of your own, as desk.StopLoss
run: ???
output_dir: null  # the one that holds the run
policy: run
review_every: null  # the run's own
seed: 0
measure: own  # or cvar, to judge any run by the nested CVaR at its alpha
exact: true
simulate: true
monte_carlo_paths: 100000
overwrite: false

nested:
  sampling: stressed
  spot_knots: 81
  variance_knots: 10
  states_per_knot: 2
  shocks: 64
  bound_paths: 256
  refits: 1

# With review_every, or for a run that has one.
periodic:
  states: 512
  tail_paths: 6.0
  bound_paths: 96
