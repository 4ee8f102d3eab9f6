# The 38 electrodes furthest from the ears.
set: "central"
names: null  # a list of channels instead
