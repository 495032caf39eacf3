# Annual figures. For several assets, list their names, and give one number or one for each.
kind: merton
name: merton
assets: [stock]
rate: 0.0
volatility: 0.15
drift: 0.0
jump_intensity: 0.25
jump_mean: -0.1
jump_deviation: 0.1
correlation: 0.5  # between assets: one number, or a matrix
