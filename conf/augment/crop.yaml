# Cut each window anew from its stretch of training data.
crop:
  p: 1.0  # per window
  shift: 0.5  # the most, as a share of the window
