# Jobs side by side on one machine. Each takes its share of the cores, and the GPUs in turn.
defaults:
  - joblib

n_jobs: 2
batch_size: 1
