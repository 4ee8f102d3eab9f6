# The EOG channels alone.
set: "eog"
names: null  # a list of channels instead
