# @package _global_
# One CSP network for all subjects, plus a part of each subject's own.
defaults:
  - override /preprocess: aligned
model:
  name: pooled_csp
  _target_: saad_dl.models.PooledCSP
  n_filters: 16
  shrinkage: 0.3  # of each window's covariance
  dropout: 0.3  # the share of activations dropped in training
  mirror_weight: 0.5  # of mirrored windows in the loss; 0: none
  own_weight: 4  # of a subject's own part in the logits; 0: none
  own_ridge: 1
  lr: 3.0e-3
  weight_decay: 0.01
  batch_size: 64
  patience: null
  keep_best: last
pool_subjects: true
trainer:
  max_epochs: 6
