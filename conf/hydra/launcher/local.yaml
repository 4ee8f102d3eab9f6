# The jobs of a multirun run side by side on this machine, and share its cores.
defaults:
  - joblib
  - _self_
n_jobs: -1  # one per core
batch_size: 1
