kind: gbm
name: gbm
assets: [stock]
rate: 0.0
volatility: 0.2
drift: 0.0  # annual, above the rate
