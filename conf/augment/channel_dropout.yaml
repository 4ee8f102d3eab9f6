# Set channels to zero.
channel_dropout:
  p: 0.1  # per channel and window
