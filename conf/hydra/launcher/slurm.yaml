# One SLURM array task for each cell. Add hydra.launcher.partition=NAME.
defaults:
  - submitit_slurm

timeout_min: 720
max_num_timeout: 20  # a cell that runs out of time is requeued, and resumes
cpus_per_task: 4
mem_gb: 8
gpus_per_node: null  # 1 for the paper's grid
array_parallelism: 28
