# The five electrodes nearest each ear, with an average reference per ear.
set: "ear"
names: null  # a list of channels instead
