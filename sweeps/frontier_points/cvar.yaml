# @package _global_
defaults:
  - override /risk: cvar
