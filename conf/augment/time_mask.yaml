# Set one stretch of all channels to zero.
time_mask:
  p: 0.5  # per window
  longest: 0.25  # as a share of the window
