# @package _global_
defaults:
  - override /risk: mean_cvar
risk:
  weight: 0.2
