# @package _global_
# Where does the time go? Two epochs of the first fit under Lightning's profiler.
defaults:
  - override /logger: csv
  - override /spread: here
debug: profile
overwrite: true
report: false
trainer:
  max_epochs: 2
  profiler: simple
