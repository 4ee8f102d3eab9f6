# The penalty of the SVM.
defaults: [custom, _self_]
space:
  model.C: tag(log, interval(1e-4, 10))
n_trials: 12
