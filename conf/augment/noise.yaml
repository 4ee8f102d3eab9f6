# Add white noise.
noise:
  p: 0.5  # per window
  std: 0.2  # relative to the window's root mean square
