# All twelve combinations.
defaults: [custom, _self_]
space:
  model.n_filters: [2, 4, null]
  model.selection: [median_energy, eigenvalue]
  model.equalise_segments: [false, true]
