# @package _global_
# Reconstruct the attended speech envelope by ridge regression.
defaults:
  - override /preprocess: envelope
model:
  name: least_squares
  _target_: saad_dl.baselines.stimulus.LeastSquaresDecoder
  eeg_lags_s: [0, 0.25]
  ridge: null  # null: chosen in inner folds
  inner_folds: 5  # of the training spans, in which settings are chosen
