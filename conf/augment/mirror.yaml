# Swap left and right: the electrodes, the label and any envelopes.
mirror:
  p: 0.5
