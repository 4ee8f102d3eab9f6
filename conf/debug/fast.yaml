# @package _global_
# Does it run? Two batches of the first fit.
defaults:
  - override /logger: csv
  - override /spread: here
debug: fast
overwrite: true
report: false
trainer:
  max_epochs: 1
  limit_train_batches: 2
  limit_val_batches: 2
