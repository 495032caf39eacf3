kind: digital
option: call
strike: 100.0
cash: 10.0
days: 252
weights: null  # the market's own, else equal
