# Shared by the paper preset and hedging.compare_scores.
network: paper
width: 128
groups: 18
paths: 16384
batch: 2048
first_steps: 2000
steps: 1000
target_period: 300
final_target_update: true  # not in the printed algorithm, but in the published runs
learning_rate: 2.5e-3
decay: 0.99999
variance_power: 0.5
stress: 1.0
centre: false
match_scores: false
excess_pace: 1.0
