# @package _global_
defaults:
  - override /risk: entropic
risk:
  aversion: 3
