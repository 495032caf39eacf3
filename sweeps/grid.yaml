# @package _global_
# Six scores, four levels and two objectives. A static run has no score, so the 48 cells are 28
# trainings. The score comes first, so that equal cells do not run side by side and wait.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scoring: log,power03,arcsinh,arctan,rational,arcsin
      objective: static,dynamic
      alpha: 0.925,0.95,0.975,0.99
