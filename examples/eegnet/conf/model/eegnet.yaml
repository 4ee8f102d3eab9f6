_target_: eegnet.EEGNet
dropout: 0.5
lr: 1.0e-3
batch_size: 32
patience: 10
