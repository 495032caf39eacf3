# @package _global_
# Terminal CVaR against dynamic risk, as the aversion and the CVaR's weight vary.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      +sweeps/frontier_points: aversion_0.3,aversion_1.4,aversion_2,weight_0.1,weight_0.2,weight_0.5,cvar
