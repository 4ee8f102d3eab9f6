# Event files in the run folder; see them with `tensorboard --logdir outputs`.
name: tensorboard
