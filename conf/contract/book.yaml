# A call spread sold, and a put bought. A leg is any contract.
kind: book
days: 252
weights: null  # the market's own, else equal
legs:
  - {kind: call, strike: 100.0, quantity: 1.0, days: "${contract.days}"}
  - {kind: call, strike: 120.0, quantity: -1.0, days: "${contract.days}"}
  - {kind: put, strike: 85.0, quantity: -0.5, days: "${contract.days}"}
