# Add white noise.
noise:
  p: 0.5
  std: 0.2  # relative to the window's root mean square
