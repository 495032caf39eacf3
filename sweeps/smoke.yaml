# @package _global_
defaults:
  - grid
  - override /trainer: smoke
  - _self_

contract:
  days: 21
evaluation:
  paths: 1000
  monitor_paths: 256
  resamples: 20
