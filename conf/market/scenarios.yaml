# Paths from a simulator of your own: see docs/extending.md.
kind: scenarios
name: scenarios
file: null  # .npy, Parquet or CSV
assets: []  # the file's names, or else numbers
rate: 0.0
model: null  # a market that prices, such as {kind: gbm, volatility: 0.2}
