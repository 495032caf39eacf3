# @package _global_
defaults:
  - grid
  - _self_
