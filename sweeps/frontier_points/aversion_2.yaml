# @package _global_
defaults:
  - override /risk: entropic
risk:
  aversion: 2.0
