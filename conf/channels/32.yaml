# The electrodes of a 32-channel BioSemi cap.
set: "32"
names: null  # a list of channels instead
