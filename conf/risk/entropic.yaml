kind: entropic
aversion: 1.0  # for each unit of money
