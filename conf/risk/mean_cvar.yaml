kind: mean_cvar
weight: 0.1  # on the CVaR
