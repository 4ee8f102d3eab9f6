_target_: my_lab.read_arrays
root: arrays
sfreq: 128
