# Annual figures. For several assets, list their names, and give one number or one for each.
kind: heston
name: heston
assets: [stock]
rate: 0.0
theta: 0.04
kappa: 2.0
xi: 0.3
rho: -0.7
drift: 0.0
correlation: 0.5  # between assets: one number, or a matrix
