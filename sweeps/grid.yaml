# @package _global_
# Six scores, four levels and two objectives. A static run has no score, so the 48 cells are 28
# trainings. Of equal cells the first trains, and the others end at once.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scoring: log,power03,arcsinh,arctan,rational,arcsin
      objective: static,dynamic
      alpha: 0.925,0.95,0.975,0.99
