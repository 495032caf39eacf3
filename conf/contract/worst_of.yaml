kind: worst_of
option: put
strike: 100.0
days: 252
weights: null  # the market's own, else equal
