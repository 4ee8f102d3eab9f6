# @package _global_
# Yan et al. (2024): convolutions and attention on CSP time series.
defaults:
  - override /preprocess: wideband
model:
  name: darnet
  _target_: saad_dl.models.DARNet
  shrinkage: 1.0e-3
  lr: 5.0e-4
  weight_decay: 3.0e-4
  batch_size: 32
  patience: 11
trainer:
  max_epochs: 100
