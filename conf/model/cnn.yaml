# @package _global_
# Vandecappelle et al. (2021): five spatio-temporal filters, trained on all subjects.
defaults:
  - override /preprocess: equiripple
model:
  name: cnn
  _target_: saad_dl.models.CNN
  n_filters: 5  # spatio-temporal filters
  kernel_s: 0.13
  init_std: null  # 0.5 in the paper; null scales by each layer's inputs
  lr: 0.09
  momentum: 0.9  # of SGD
  milestones: [10, 35]
  weight_decay: 5.0e-4
  batch_size: 20
  patience: null
  keep_best: accuracy  # of the validation windows; the paper takes the loss
pool_subjects: true
trainer:
  max_epochs: 100
