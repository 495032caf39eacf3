kind: barrier
option: call
strike: 100.0
barrier: 130.0
knock: up_and_out
days: 252
weights: null  # the market's own, else equal
