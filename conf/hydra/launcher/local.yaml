# The jobs of a multirun run side by side on this machine, and share its cores.
# All use the first GPU; to use several, leave the launcher out and add spread=local.
defaults:
  - joblib
  - _self_
n_jobs: -1  # one per core
batch_size: 1
