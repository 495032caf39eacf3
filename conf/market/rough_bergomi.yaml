# Annual figures, for one asset.
kind: rough_bergomi
name: rough_bergomi
assets: [stock]
rate: 0.0
hurst: 0.1
xi: 0.055225  # the forward variance: 0.235 squared
eta: 1.9
rho: -0.7
drift: 0.0
