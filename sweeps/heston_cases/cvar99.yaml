# @package _global_
alpha: 0.99
