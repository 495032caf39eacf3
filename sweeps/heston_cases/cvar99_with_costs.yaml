# @package _global_
alpha: 0.99
transaction_cost: 0.01
