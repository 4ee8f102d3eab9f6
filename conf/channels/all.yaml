# Every EEG channel.
set: "all"
names: null  # a list of channels instead
