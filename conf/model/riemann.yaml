# @package _global_
# Covariances in the tangent space, and a linear SVM.
defaults:
  - override /preprocess: beta
model:
  name: riemann
  _target_: saad_dl.baselines.riemann.RiemannDecoder
  C: 0.01  # the SVM's penalty on errors
