# @package _global_
defaults:
  - override /risk: entropic
risk:
  aversion: 0.3
