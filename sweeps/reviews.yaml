# @package _global_
# Terminal against nested risk, for reviews from daily to never. Validate, and then report.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      review_every: 1,5,21,63,252
