# Around the settings of Vandecappelle et al. (2021).
defaults: [custom, _self_]
space:
  model.lr: tag(log, interval(3e-3, 0.3))
  model.weight_decay: tag(log, interval(1e-5, 0.1))
  model.n_filters: [3, 5, 8, 12]
  model.kernel_s: [0.06, 0.13, 0.25]
  model.batch_size: [20, 64]
