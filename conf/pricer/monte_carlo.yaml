# For path contracts, which take it whatever else is chosen.
kind: monte_carlo
paths: 100000
