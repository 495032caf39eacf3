# @package _global_
alpha: 0.5
