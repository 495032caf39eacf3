# One asset with BAC's parameters. The DCC and copula values play no part.
kind: dcc_garch
name: heston_nandi
assets: [BAC]
rate: 0.0
omega: [1.5791048799e-07]
alpha: [1.4140334837e-05]
beta: [0.8562905611]
gamma: [84.93676360]
risk_premium: [1.346817433]
dcc_a: 0.0
dcc_b: 0.0
dof: 30.0
correlation: [[1.0]]
fitted_from: "2015-12-23"
fitted_to: "2025-12-19"
