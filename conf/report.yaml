defaults:
  - command
  - _self_

rules: null  # hedges of your own, as desk.StopLoss
clock: "true"
