# @package _global_
# Differentiable CSP behind a learnable filterbank, started from FB-CSP.
defaults:
  - override /preprocess: filterbank
model:
  name: csp_net
  _target_: saad_dl.models.CSPNet
  mode: learned  # or solved
  bands_hz: null  # null: 14 bands from 1 to 30 Hz
  n_filters: null  # per band; null: 6, or fewer on few channels
  shrinkage: 0.01  # solved mode
  momentum: 0.02  # solved mode
  head_max_norm: 1  # in training; null: no bound
  head_dropout: 0.3
  sensor_noise: 0.1  # learned mode: white noise in training, as a share of each band's power
  lr: 1.0e-3
  band_lr: 3.0e-3
  weight_decay: null  # AdamW's, on all but the band edges
  batch_size: 64
  patience: 5
trainer:
  max_epochs: 30
