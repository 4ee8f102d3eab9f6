# @package _global_
# Canonical correlations between EEG and speech envelope, then LDA.
defaults:
  - override /preprocess: envelope
model:
  name: cca
  _target_: saad_dl.baselines.stimulus.CCADecoder
  eeg_lags_s: [0, 0.25]
  speech_lags_s: [-0.25, 0]  # as in Heintz et al.; Geirnaert et al. use [-1.25, 0]
  n_components: null  # null: chosen in inner folds
  most_components: 10
  ridge: null  # null: chosen in inner folds
  inner_folds: 5  # of the training spans, in which settings are chosen
