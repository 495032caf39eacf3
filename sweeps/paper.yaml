# @package _global_
defaults:
  - grid
  - override /trainer: paper
  - _self_

compile: true
device: cuda  # on two CPU cores one cell takes half a day
