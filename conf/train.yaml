defaults:
  - _self_
  - command
  - market: banks
  - contract: call
  - hedges: stock
  - network: mlp
  - risk: cvar
  - scoring: log
  - pricer: quick
  - trainer: fitted
  - sweeps: null

alpha: 0.95
objective: dynamic
transaction_cost: 0.001
review_every: 1  # days between reviews of the dynamic risk
trade_every: 1  # days
observe_pnl: false
perturb_starts: true
seed: 0

# What every market and every contract takes.
market:
  dividend_yield: null  # annual
  days_per_year: 252
contract:
  quantity: 1.0  # sold; negative if bought

evaluation:
  paths: 10000
  seed: 0  # apart from `seed`, so that all runs are judged on the same paths
  resamples: 200
  monitor_paths: 2048

metric: null  # for a sweeper to minimize: risk, cvar, std or dynamic_risk
name: null
overwrite: false
compile: false
checkpoint_seconds: 30.0
