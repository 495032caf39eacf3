# @package _global_
defaults:
  - grid
  - override /trainer: quick
  - _self_
