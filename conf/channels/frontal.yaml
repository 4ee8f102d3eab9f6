# A left and a right frontal electrode, as a proxy for EOG.
set: "frontal"
names: null  # a list of channels instead
