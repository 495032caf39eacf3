# What every command takes.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: outputs
device: auto
threads: null  # one, or the idle cores for trainer=paper
trusted: null  # classes from outside that stored runs may use, as desk.Cliquet,desk.Sqrt

tracking:
  enabled: true
  uri: ${oc.env:MLFLOW_TRACKING_URI,null}  # null: mlflow.db in output_dir
  experiment: hedging

hydra:
  run:
    dir: .
  output_subdir: null
  sweep:
    subdir: ${hydra.job.num}
